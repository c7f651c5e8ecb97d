using System;
using System.Collections.Concurrent;
using System.Linq;
using System.Runtime.CompilerServices;
using System.Threading;
using System.Threading.Tasks;
using Benchbus;
using static Check;

/// <summary>The cases of tests/lifetimes.txt.</summary>
static class Lifetimes
{
    /// <summary>Long enough to catch a call that does not wait.</summary>
    internal static void Linger() => Thread.Sleep(150);

    sealed class Bench
    {
        public readonly Device Device = Started("external:a");
        public volatile int Entered, Left;
        public EventHandler<CanFrame> Handler;

        public Bench Enter(Action work = null)
        {
            Device.Can.FrameReceived += Handler = (sender, frame) =>
            {
                Entered++;
                work?.Invoke();
                Linger();
                Left++;
            };
            Device.External.Feed(new CanFrame(1));
            Until(() => Entered > 0);
            return this;
        }

        public void AwaitClosing() => Until(() => Caught(() => That(Device.IsConnected)) is ObjectDisposedException);
    }

    public static void A_close_wakes_a_blocked_read()
    {
        var it = new Bench();
        Task reader = Beside(() => it.Device.Can.TryRead(out CanFrame _, Timeout.InfiniteTimeSpan));
        Task other = it.Device.ReadEventAsync();
        Linger();
        it.Device.Dispose();
        Throws<ObjectDisposedException>(() => Finish(reader));
        Throws<ObjectDisposedException>(() => Finish(other));
    }

    public static void A_close_ends_a_write_that_waits_for_room()
    {
        foreach (bool isAsync in new[] { false, true })
        {
            var it = new Bench();
            Task writer = isAsync ? it.Device.Can.WriteAsync(new CanFrame[5000]) : Beside(() => it.Device.Can.Write(new CanFrame[5000]));
            Until(() => it.Device.Can.GetStatus().TransmitQueued > 900);
            int sent = 0;
            it.Device.External.SetTransmitter(frame =>
            {
                if (sent++ == 0) it.AwaitClosing();
                return true;
            });
            it.Device.Dispose();
            var error = (CanWriteException)Throws<ObjectDisposedException>(() => Finish(writer)).InnerException;
            That(error.Status == Status.Closed && error.Written == sent && sent < 5000, $"{error.Written} are the {sent} that were sent");
        }
    }

    public static void A_second_close_waits_for_the_first()
    {
        var it = new Bench();
        it.Device.External.SetTransmitter(frame =>
        {
            it.AwaitClosing();
            Linger();
            return ++it.Left > 0;
        });
        it.Device.Can.Write(new CanFrame[2]);
        Task first = it.Device.DisposeAsync();
        it.AwaitClosing();
        it.Device.Dispose();
        Equal(2, it.Left);
        Finish(first);
    }

    public static void Only_one_close_reports_unsent_frames()
    {
        var it = new Bench();
        it.Device.Can.Write(new CanFrame(1));
        Task first = it.Device.DisposeAsync();
        Exception[] errors = { Caught(it.Device.Dispose), Caught(() => Finish(first)) };
        Equal(Status.NotSent, ((BenchbusException)errors.Single(error => error != null)).Status);
    }

    public static void Both_closes_wait_for_a_running_callback()
    {
        var it = new Bench();
        it.Enter(it.AwaitClosing);
        Task first = Beside(() => { it.Device.Dispose(); Equal(1, it.Left); });
        it.AwaitClosing();
        it.Device.Dispose();
        Equal(1, it.Left);
        Finish(first);
    }

    public static void A_close_waits_for_a_callback_that_closed_its_own_device()
    {
        var it = new Bench();
        it.Enter(it.Device.Dispose).AwaitClosing();
        it.Device.Dispose();
        Equal(1, it.Left);
    }

    public static void Two_callbacks_may_close_each_others_devices()
    {
        Bench a = new Bench(), b = new Bench();
        a.Enter(() => { Until(() => b.Entered > 0); b.Device.Dispose(); });
        b.Enter(a.Device.Dispose);
        foreach (Bench it in new[] { a, b }) it.AwaitClosing();
        foreach (Bench it in new[] { a, b })
        {
            it.Device.Dispose();
            Equal(1, it.Left);
        }
    }

    public static void A_removal_waits_for_a_running_callback()
    {
        foreach (bool isLast in new[] { true, false })
        {
            Bench it = new Bench().Enter();
            if (!isLast) it.Device.Can.FrameReceived += (sender, frame) => { };
            it.Device.Can.FrameReceived -= it.Handler;
            Equal(1, it.Left);
            it.Device.Dispose();
        }
    }

    public static void A_removal_during_a_close_waits_for_a_running_callback()
    {
        var it = new Bench();
        it.Enter(it.AwaitClosing);
        Task closer = Beside(it.Device.Dispose);
        it.AwaitClosing();
        it.Device.Can.FrameReceived -= it.Handler;
        Equal(1, it.Left);
        Finish(closer);
    }

    public static void No_frame_is_lost_if_a_callback_replaces_itself_during_a_removal()
    {
        var it = new Bench();
        it.Enter(() =>
        {
            Linger();
            it.Device.Can.FrameReceived -= it.Handler;
            it.Device.Can.FrameReceived += (sender, frame) => it.Left++;
        });
        it.Device.Can.FrameReceived -= it.Handler;
        it.Device.External.Feed(new CanFrame(2));
        Until(() => it.Left == 2);
        it.Device.Dispose();
    }

    [MethodImpl(MethodImplOptions.NoInlining)]
    static WeakReference Subscribe(Device device, int how)
    {
        var state = new object();
        EventHandler<CanFrame> handler = (sender, frame) => GC.KeepAlive(state);
        if (how == 0) Caught(() => device.Tng4.SampleReceived += (sender, sample) => GC.KeepAlive(state));
        else device.Can.FrameReceived += handler;
        if (how == 1) device.Can.FrameReceived -= handler;
        if (how == 2) device.Dispose();
        return new WeakReference(state);
    }

    public static void A_callback_is_let_go_once_it_is_replaced_refused_or_closed()
    {
        var devices = new ConcurrentQueue<Device>();
        for (int how = 0; how < 3; how++)
        {
            // Mono takes any stale word on a stack for a reference, so one of several is enough.
            var states = new ConcurrentQueue<WeakReference>();
            Until(() =>
            {
                Device device = Started("external:a");
                devices.Enqueue(device);
                Finish(Beside(() => states.Enqueue(Subscribe(device, how))));
                GC.Collect();
                return states.Any(state => !state.IsAlive);
            });
        }
        foreach (Device device in devices) device.Dispose();
    }

    public static void A_refused_log_callback_leaves_the_old_one()
    {
        var it = new Bench();
        Library.SetLog(BenchbusLogLevel.Warning, (level, line) => it.Left += line.Contains("lost frames") ? 1 : 0);
        Fails(Status.Argument, () => Library.SetLog((BenchbusLogLevel)99, (level, line) => { }));
        it.Device.External.ReportLoss();
        Until(() => it.Left > 0);
        Library.SetLog(BenchbusLogLevel.Warning, null);
        it.Device.Dispose();
    }
}
