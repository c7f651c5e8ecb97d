using System;
using System.Collections.Concurrent;
using System.Collections.Generic;
using System.Threading;

namespace Benchbus
{
    /// <summary>
    /// A callback that the library holds. The library is only ever given static delegates, which are never
    /// collected, and a number by which they find their hook. It says when it is done with that number.
    /// </summary>
    internal sealed class Hook
    {
        /// <summary>This keeps a device alive for as long as something listens to it.</summary>
        static readonly ConcurrentDictionary<int, Hook> Live = new ConcurrentDictionary<int, Hook>();
        static readonly Native.bbus_release_callback OnRelease = user => Live.TryRemove(user.ToInt32(), out Hook _);
        static int lastKey;

        [ThreadStatic] static Hook current;

        readonly object sender;
        readonly Installer install;
        readonly Delegate target;
        volatile bool isRunning;

        internal Hook(BenchbusHandle owner, object sender, Installer install, Delegate target)
        {
            Owner = owner;
            this.sender = sender;
            this.install = install;
            this.target = target;
        }

        internal delegate Status Installer(bool on, IntPtr user);

        internal static ICollection<Hook> All => Live.Values;

        /// <summary>The one that this thread is in.</summary>
        internal static Hook Current => current;

        /// <summary>Null for the log.</summary>
        internal BenchbusHandle Owner { get; }

        internal bool IsRunning => isRunning;

        /// <summary>Whether frames need it in order to be sent.</summary>
        internal bool IsDriver => sender is ExternalChannel;

        /// <summary>Puts it in the place of the callback that is set. Without a target it only removes that.</summary>
        internal Status Set(bool wait)
        {
            if (!Exit.HasBegun) return Attach(wait);
            Exit.Keep(this);
            return Detach();
        }

        internal Status Attach(bool wait)
        {
            int key = Interlocked.Increment(ref lastKey);
            if (target != null) Live[key] = this;
            Native.bbus_prepare_callback(OnRelease, wait ? 1u : 0u);
            return install(target != null, new IntPtr(key));
        }

        internal Status Detach(bool wait = false)
        {
            Native.bbus_prepare_callback(null, wait ? 1u : 0u);
            return install(false, IntPtr.Zero);
        }

        internal static void Raise<T>(IntPtr user, T item) =>
            Run<Action<T>, T>(user, item, (take, value) =>
            {
                take(value);
                return Status.Ok;
            });

        /// <summary>Calls the target, and lets no exception unwind into the library.</summary>
        internal static Status Run<TTarget, T>(IntPtr user, T item, Func<TTarget, T, Status> call) where TTarget : class
        {
            Hook hook = current = Live[user.ToInt32()];
            hook.isRunning = true;
            try
            {
                return call(hook.target as TTarget, item);
            }
            catch (Exception error)
            {
                // An abort would be thrown again at the end of this block.
                if (error is ThreadAbortException) Thread.ResetAbort();
                if (error is ThreadAbortException && Exit.IsClosing) hook.Owner?.Lease.Close();
                else Library.Report(hook.sender, error);
                return Status.Refused;
            }
            finally
            {
                hook.isRunning = false;
                current = null;
            }
        }
    }
}
