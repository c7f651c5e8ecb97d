using System;
using System.Collections.Concurrent;
using System.Collections.Generic;
using System.Threading;

namespace Benchbus
{
    /// <summary>A native handle, as the finalizer and the exit see it. It does not keep its owner from being collected.</summary>
    internal sealed class Lease
    {
        static readonly ConcurrentDictionary<Lease, bool> Open = new ConcurrentDictionary<Lease, bool>();

        internal volatile bool IsClosing;

        internal Lease(int id)
        {
            Id = id;
            Open[this] = true;
            Exit.Watch();
        }

        internal static ICollection<Lease> All => Open.Keys;

        internal int Id { get; }

        internal bool IsOpen => Open.ContainsKey(this);

        /// <summary>Every caller waits in the library. Only the first can get a failure.</summary>
        internal BenchbusException Close()
        {
            IsClosing = true;
            Exit.AttachDrivers(this);
            Status status = Native.bbus_close(Id);
            BenchbusException failure = status == Status.Ok || status == Status.Handle ? null : BenchbusException.Last(status);
            Open.TryRemove(this, out bool _);
            return failure;
        }

        internal void CloseAndReport()
        {
            BenchbusException failure = Close();
            if (failure != null) Library.Report(null, failure);
        }

        /// <summary>Closing may wait 30 s for frames to leave, which must not hold up the finalizer thread.</summary>
        internal void CloseLater()
        {
            if (!IsClosing && !Exit.HasBegun) ThreadPool.UnsafeQueueUserWorkItem(state => CloseAndReport(), null);
        }
    }
}
