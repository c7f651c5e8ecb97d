//! A network interface's CAN settings, over netlink. Anyone may read them; changing them takes
//! CAP_NET_ADMIN.

use crate::can::{BusState, Config};
use crate::link::{Link, can_socket};
use crate::{Error, ErrorKind, Result};
use socketcan::nl::CanState;
use socketcan::{CanCtrlMode, CanInterface};
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

/// The kernel's IFNAMSIZ, less the terminator.
const MAX_NAME: usize = 15;

/// An interface as it is now.
pub(super) struct Settings {
    up: bool,
    /// `None` for a virtual interface, or one whose rate is set elsewhere.
    pub bitrate: Option<u32>,
    pub listen_only: bool,
    pub state: Option<BusState>,
    pub errors: Option<[u8; 2]>,
    /// After how long it restarts itself when bus-off; 0 for never.
    pub restart_ms: Option<u32>,
}

impl Settings {
    /// The kernel gives the rate that the clock allows, which may be a little off the one asked for.
    fn suit(&self, config: &Config) -> bool {
        self.bitrate.is_none_or(|bitrate| {
            bitrate.abs_diff(config.bitrate) <= bitrate / 100
                && self.listen_only == config.listen_only
        })
    }
}

/// It is looked up by name each time, since a replugged adapter gets a new index.
#[derive(Clone)]
pub(super) struct Interface {
    name: String,
    own_outage: Arc<AtomicBool>,
}

fn system(error: socketcan::Error) -> io::Error {
    match error {
        socketcan::Error::Io(error) => error,
        socketcan::Error::Nl(error) => {
            error.errno().map_or_else(|| io::Error::other(error), io::Error::from_raw_os_error)
        }
        other => io::Error::other(other),
    }
}

impl Interface {
    pub fn new(name: &str) -> Result<Self> {
        if name.len() > MAX_NAME || name.contains([' ', '/', ':']) {
            return Err(Error::argument(
                "this is not the name of a network interface, such as can0",
            ));
        }
        Ok(Self { name: name.to_owned(), own_outage: Arc::default() })
    }

    fn index(&self) -> Result<u32> {
        socketcan::CanAddr::from_iface(&self.name).map(|address| address.ifindex()).map_err(|_| {
            let message =
                "no such network interface; `ip link show type can` lists those there are";
            Error::new(ErrorKind::NotFound, message)
        })
    }

    fn netlink(&self) -> Result<CanInterface> {
        self.index().map(CanInterface::open_iface)
    }

    /// Opens a socket. An interface that is down stays so: somebody may have had a reason.
    pub fn connect(&self) -> Result<Arc<dyn Link>> {
        self.own_outage.store(false, SeqCst);
        let link = can_socket::open(self.index()?, self.own_outage.clone());
        let link = link.map_err(|error| match error.raw_os_error() {
            Some(libc::EAFNOSUPPORT | libc::EPROTONOSUPPORT) => {
                let message = "this kernel has no SocketCAN; try `sudo modprobe can_raw`";
                Error::new(ErrorKind::Unsupported, message)
            }
            Some(libc::ENODEV) => Error::argument("this is not a CAN interface"),
            _ => Error::io("cannot open a CAN socket", &error),
        })?;
        let settings = self.settings()?;
        if !settings.up {
            let rate = if settings.state.is_some() { " type can bitrate 500000" } else { "" };
            let message = format!(
                "the interface is down; bring it up, as with `sudo ip link set {} up{rate}`",
                self.name
            );
            return Err(Error::new(ErrorKind::State, message));
        }
        Ok(link)
    }

    pub fn settings(&self) -> Result<Settings> {
        let details = self.netlink()?.details();
        let details = details
            .map_err(|error| Error::io("cannot read the interface's settings", &system(error)))?;
        let can = details.can;
        Ok(Settings {
            up: details.is_up,
            bitrate: can
                .bit_timing
                .map(|timing| timing.bitrate)
                .filter(|rate| (1..u32::MAX).contains(rate)),
            listen_only: can.ctrl_mode.is_some_and(|modes| modes.has_mode(CanCtrlMode::ListenOnly)),
            state: can.state.map(|state| match state {
                CanState::ErrorWarning => BusState::Warning,
                CanState::ErrorPassive => BusState::Passive,
                CanState::BusOff => BusState::BusOff,
                _ => BusState::Active,
            }),
            errors: can
                .berr_counter
                .map(|now| [now.txerr, now.rxerr].map(|count| count.min(255) as u8)),
            restart_ms: can.restart_ms,
        })
    }

    /// Whether the interface must change to work this way. Fails if this process may not change it.
    pub fn must_change(&self, config: &Config) -> Result<bool> {
        let settings = self.settings()?;
        if settings.suit(config) {
            return Ok(false);
        }
        // Raising an interface that is up changes nothing, and needs the same right as a change.
        if settings.up && self.netlink()?.bring_up().is_ok() {
            return Ok(true);
        }
        let mode = |on| if on { "on" } else { "off" };
        let message = format!(
            "the interface runs at {} bit/s with listen-only {}, and changing that takes \
             CAP_NET_ADMIN; run `sudo ip link set {name} down` and `sudo ip link set {name} up \
             type can bitrate {} listen-only {}`",
            settings.bitrate.unwrap_or(0),
            mode(settings.listen_only),
            config.bitrate,
            mode(config.listen_only),
            name = self.name,
        );
        Err(Error::new(ErrorKind::Permission, message))
    }

    /// Takes the interface down, changes it and brings it up. On failure it keeps its old settings.
    pub fn change(&self, config: &Config) -> Result<()> {
        let (netlink, old) = (self.netlink()?, self.settings()?);
        let set = |bitrate, listen_only| {
            netlink.set_bitrate(bitrate, None)?;
            // A driver without this mode refuses even to switch it off.
            if old.listen_only != config.listen_only {
                netlink.set_ctrlmode(CanCtrlMode::ListenOnly, listen_only)?;
            }
            Ok(())
        };
        // The netlink crate does not pass on why a change was refused.
        let failed = |_: socketcan::Error| {
            let mode = if config.listen_only { ", listen-only" } else { "" };
            let message = format!(
                "the interface refused {} bit/s{mode}; `dmesg` may say why",
                config.bitrate
            );
            Error::new(ErrorKind::Refused, message)
        };
        self.take_down(&netlink).map_err(failed)?;
        let changed = set(config.bitrate, config.listen_only).and_then(|()| netlink.bring_up());
        if let (Err(_), Some(bitrate)) = (&changed, old.bitrate) {
            let _ = set(bitrate, old.listen_only);
            let _ = netlink.bring_up();
        }
        changed.map_err(failed)
    }

    fn take_down(&self, netlink: &CanInterface) -> socketcan::Result<()> {
        self.own_outage.store(true, SeqCst);
        netlink.bring_down().inspect_err(|_| self.own_outage.store(false, SeqCst))
    }

    /// Takes the interface down and up. Never ask the kernel for a restart: gs_usb has none, and
    /// older kernels then call a null pointer.
    pub fn leave_bus_off(&self) -> Result<()> {
        let (netlink, name) = (self.netlink()?, &self.name);
        self.take_down(&netlink).map_err(|_| {
            let message = format!(
                "the controller is bus-off, and ending that takes CAP_NET_ADMIN; \
                 run `sudo ip link set {name} down` and `sudo ip link set {name} up`"
            );
            Error::new(ErrorKind::Permission, message)
        })?;
        netlink.bring_up().map_err(|_| {
            let message = "the interface was taken down to end a bus-off, and did not come up \
                           again; `dmesg` may say why";
            Error::new(ErrorKind::Refused, message)
        })
    }
}
