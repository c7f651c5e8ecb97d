//! Tries what the driver assumes, in the modes that keep the adapter off the bus.

use super::sja1000::{self, mode, register::*};
use super::wire::{self, command::*, extended};
use super::{Mode, Usb2Can};
use crate::Result;
use crate::adapter::Check;
use crate::can::Frame;
use crate::engine::Counter;
use crate::text::hex;

const NEEDS_A_BUS: [&str; 5] = [
    "SR never shows an idle transmitter twice in a row while frames wait",
    "NORMAL_MODE keeps the listen-only bit",
    "the transmit buffer holds 19 frames",
    "timestamps and READ_RST have their low byte first",
    "WRITE_INSTRUCTION takes byte addresses and has no reply",
];

impl Usb2Can {
    pub(super) fn run_checks(&self) -> Vec<Check> {
        let mut checks =
            vec![Check::new("USB_LOOPBACK is echoed", self.ping().map(|()| (true, String::new())))];
        if self.can.bitrate().is_some() || self.mode().ok() != Some(Mode::Config) {
            checks.push(Check::skipped(
                "registers and LOOPBACK mode work",
                "they are tried in CONFIG mode only",
            ));
            return checks;
        }
        let junk = self.driver.session().counter(Counter::JunkBytes);
        checks.extend([
            Check::new(
                "FW_VERSION names a series",
                self.firmware_version()
                    .map(|version| (version.series().is_some(), version.to_string())),
            ),
            Check::new(
                "CONFIG mode holds the SJA1000 in reset",
                self.register_check(MOD, |value| value & mode::RESET != 0),
            ),
            Check::new("registers can be written, modified and read", self.scratch_register()),
            Check::new(
                "SR shows an idle transmitter",
                self.register_check(SR, |sr| sja1000::has_nothing_to_send(sr & !0x30)),
            ),
            Check::new("the error counters can be zeroed", self.zeroed_counters()),
            Check::new("COMMAND has no reply", self.silent_command()),
            Check::new("CMD_GET has a reply", self.parameters().map(|reply| (true, hex(&reply)))),
            Check::new("frames come back unchanged in LOOPBACK mode", self.looped_frames()),
        ]);
        let junk = self.driver.session().counter(Counter::JunkBytes) - junk;
        checks.push(Check::new(
            "every byte is part of a known packet",
            Ok((junk == 0, format!("{junk} bytes were not"))),
        ));
        checks.extend(
            NEEDS_A_BUS.map(|claim| Check::skipped(claim, "this cannot be tried harmlessly")),
        );
        checks
    }

    fn register_check(
        &self,
        address: u8,
        holds: impl FnOnce(u8) -> bool,
    ) -> Result<(bool, String)> {
        let value = self.read_register(address)?;
        Ok((holds(value), format!("it reads 0x{value:02X}")))
    }

    /// Uses BTR0, which is the same register in both of the chip's modes and is set on every start.
    fn scratch_register(&self) -> Result<(bool, String)> {
        let old = self.read_register(BTR0)?;
        let seen =
            [self.write_read_register(BTR0, 0x15)?, self.modify_read_register(BTR0, 0x0F, 0x0A)?];
        self.write_register(BTR0, old)?;
        Ok((seen == [0x15, 0x1A], format!("BTR0 read {}", hex(&seen))))
    }

    fn zeroed_counters(&self) -> Result<(bool, String)> {
        // In BasicCAN mode, as after power-up, these addresses are the transmit buffer.
        self.write_register(CDR, 0xC0)?;
        let zero = |address| self.write_read_register(address, 0);
        let seen = [zero(TXERR)?, zero(RXERR)?];
        Ok((seen == [0, 0], format!("they read {}", hex(&seen))))
    }

    fn silent_command(&self) -> Result<(bool, String)> {
        let reply = self.exchange("CMD_RESET_MODE", COMMAND, &[extended::RESET_MODE])?;
        Ok((
            reply.is_none(),
            reply.map(|reply| format!("the reply was {}", hex(&reply))).unwrap_or_default(),
        ))
    }

    fn looped_frames(&self) -> Result<(bool, String)> {
        let sent = [
            Frame::standard(0x123, &[0x0F, 0x41, 0x03])?,
            Frame::extended(0x1234_5678, &[0x0F; 8])?,
        ];
        let (returned, timeout) = (self.can.subscribe(&[])?, self.driver.session().timeout());
        self.can.exclusive(|_| {
            self.driver.switch_mode(Mode::Loopback)?;
            let mut bytes = Vec::new();
            sent.iter().for_each(|frame| wire::put_frame(&mut bytes, WRITE_MESSAGE, frame, &[]));
            self.driver.engine.write(&bytes)?;
            let seen = [returned.receive(timeout)?, returned.receive(timeout)?];
            self.driver.leave_bus()?;
            let seen: Vec<_> = seen.iter().flatten().map(Frame::to_string).collect();
            Ok((seen == sent.map(|frame| frame.to_string()), seen.join(" ")))
        })
    }
}
