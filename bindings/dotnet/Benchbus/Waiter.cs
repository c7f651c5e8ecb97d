using System;
using System.Collections.Generic;
using System.Threading;
using System.Threading.Tasks;

namespace Benchbus
{
    /// <summary>
    /// Turns the waits of one stream into tasks, in the order of the calls. They share a thread that is not
    /// the pool's, and wait in short slices, because the library can only interrupt all waits of a device.
    /// </summary>
    internal sealed class Waiter
    {
        internal const int SliceMs = 50;
        const int IdleMs = 1000;

        readonly Queue<Action> turns = new Queue<Action>();
        readonly Device device;
        bool hasThread;

        internal Waiter(Device device) { this.device = device; }

        /// <summary>For an interrupt that came between two slices.</summary>
        internal static BenchbusException Interrupted(Device device) => new BenchbusException(Status.Cancelled, $"{device}: the wait was interrupted");

        /// <summary>Repeats a call while it times out. A call that has succeeded is never cancelled, so no item is lost.</summary>
        internal async Task RunAsync(Func<int, Status> call, CancellationToken token)
        {
            var done = new TaskCompletionSource<Exception>(TaskCreationOptions.RunContinuationsAsynchronously);
            int isTaken = 0, interrupts = device.Interrupts;
            Action turn = () =>
            {
                if (Interlocked.Exchange(ref isTaken, 1) == 0) done.SetResult(Repeat(call, interrupts, token));
            };
            Exception failure;
            // Once cancelled, a turn that has not begun is over at once.
            using (token.Register(turn))
            {
                Enqueue(turn);
                failure = await done.Task.ConfigureAwait(false);
            }
            if (failure != null) throw failure;
        }

        Exception Repeat(Func<int, Status> call, int interrupts, CancellationToken token)
        {
            try
            {
                Status status;
                do
                {
                    token.ThrowIfCancellationRequested();
                    if (device.Interrupts != interrupts) return Interrupted(device);
                    status = call(SliceMs);
                }
                while (status == Status.Timeout || status == Status.Cancelled);
                device.Check(status);
                return null;
            }
            catch (Exception error)
            {
                return error;
            }
        }

        void Enqueue(Action turn)
        {
            lock (turns)
            {
                if (!hasThread) new Thread(Serve) { IsBackground = true, Name = "benchbus waits" }.Start();
                hasThread = true;
                turns.Enqueue(turn);
                Monitor.Pulse(turns);
            }
        }

        void Serve()
        {
            for (; ; )
            {
                Action turn;
                lock (turns)
                {
                    if (turns.Count == 0) Monitor.Wait(turns, IdleMs);
                    hasThread = turns.Count > 0;
                    if (!hasThread) return;
                    turn = turns.Dequeue();
                }
                turn();
            }
        }
    }
}
