//! The ways in which a simulation misbehaves on request.

/// A fault of a simulated link, adapter or target. Each takes a value; "the n-th" counts from 1
/// and from now, and a switch is 1 for on and 0 for off.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Fault {
    /// The host gets at most this many bytes per read; 0 ends it.
    Split = 1,
    /// The n-th byte to the host is inverted.
    Corrupt = 2,
    /// The n-th byte to the host is lost.
    DropByte = 3,
    /// The host gets this many bytes of noise now, up to 65,536.
    Junk = 4,
    /// A switch: nothing reaches the host.
    Silence = 5,
    /// A switch: the cable is out. Plugging it in again powers the adapter up afresh.
    Unplug = 6,
    /// Nothing reaches the host for this many milliseconds, and then all of it does.
    Delay = 7,
    /// A switch: no frame gets onto the CAN bus, as when no node acknowledges.
    BusJam = 8,
    /// The CAN controller goes bus-off.
    BusOff = 9,
    /// The CAN controller's transmit error counter takes this value.
    BusErrors = 10,
    /// The adapter reports that it lost received data.
    Overrun = 11,
    /// The adapter refuses this many commands or frames.
    Refuse = 12,
    /// A switch: an RS-485 line echoes what the host sends.
    Echo = 13,
    /// The targets are reset, as by a power cycle.
    TargetReset = 14,
    /// A target's n-th reply is lost.
    TargetLoseReply = 15,
    /// A target's n-th reply comes late.
    TargetLateReply = 16,
    /// A target's n-th reply comes twice.
    TargetRepeatReply = 17,
    /// A target says "busy" this many times before its next result.
    TargetBusy = 18,
    /// A target's n-th write to flash stores a wrong bit.
    TargetBadWrite = 19,
    /// A target misses its n-th request.
    TargetLoseRequest = 20,
    /// The adapter restarts and loses its settings, and its link stays up.
    Restart = 21,
}

impl Fault {
    /// Every fault, in the order of its number.
    pub(crate) const ALL: [Self; 21] = [
        Self::Split,
        Self::Corrupt,
        Self::DropByte,
        Self::Junk,
        Self::Silence,
        Self::Unplug,
        Self::Delay,
        Self::BusJam,
        Self::BusOff,
        Self::BusErrors,
        Self::Overrun,
        Self::Refuse,
        Self::Echo,
        Self::TargetReset,
        Self::TargetLoseReply,
        Self::TargetLateReply,
        Self::TargetRepeatReply,
        Self::TargetBusy,
        Self::TargetBadWrite,
        Self::TargetLoseRequest,
        Self::Restart,
    ];
}

/// Counts down to the n-th occurrence of something.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Countdown(pub u32);

impl Countdown {
    /// Counts one occurrence, and returns whether it is the one.
    pub(crate) fn strikes(&mut self) -> bool {
        let strikes = self.0 == 1;
        self.0 = self.0.saturating_sub(1);
        strikes
    }
}
