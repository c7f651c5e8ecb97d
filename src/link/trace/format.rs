//! What a trace holds. docs/traces.md defines it, and every later release must read it.

use crate::text::quote;
use crate::{Error, ErrorKind, Result};
use pcap_file::pcapng::PcapNgWriter;
use pcap_file::pcapng::blocks::enhanced_packet::EnhancedPacketBlock;
use pcap_file::pcapng::blocks::interface_description::InterfaceDescriptionBlock;
use pcap_file::pcapng::blocks::opt_common::CommonOption;
use pcap_file::pcapng::blocks::section_header::{SectionHeaderBlock, SectionHeaderOption};
use pcap_file::{DataLink, Endianness};
use std::io;
use std::time::Duration;

const VERSION: u32 = 1;
/// Counts the changes in what drivers send that no `Poll` can make up for.
pub(super) const REVISION: u32 = 2;
const SIGNATURE: &str = "benchbus trace ";
/// The most bytes that one record carries.
pub(super) const MAX_DATA: usize = 65_535;

/// What a trace says about itself.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Header {
    pub kind: String,
    pub address: String,
    pub library: String,
    pub revision: u32,
    pub system: String,
    /// When the recording began, which is the same in all its parts.
    pub started_us: u64,
    /// Counts from 1.
    pub part: u64,
}

impl Header {
    fn comment(&self) -> String {
        let Self { kind, address, library, revision, system, started_us, part } = self;
        format!(
            "{SIGNATURE}{VERSION}\nkind={kind}\naddress={address}\nlibrary={library}\n\
             revision={revision}\nsystem={system}\nstarted_us={started_us}\npart={part}"
        )
    }

    pub(super) fn from_section(section: &SectionHeaderBlock) -> Result<Self> {
        let comment = section.options.iter().find_map(|option| match option {
            SectionHeaderOption::Common(CommonOption::Comment(text)) => {
                text.strip_prefix(SIGNATURE)
            }
            _ => None,
        });
        let comment = comment.ok_or_else(|| {
            malformed(
                "this pcapng file is not a benchbus trace; record one with the option trace=FILE, \
                 or open this one in Wireshark",
            )
        })?;
        let field = |name: &str| {
            let value = comment.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix('='));
            value.unwrap_or_default().to_owned()
        };
        let version = comment.lines().next().unwrap_or_default();
        match version.parse::<u32>() {
            Ok(VERSION) => {}
            Ok(newer) if newer > VERSION => {
                let message = format!(
                    "the trace has format version {newer}, and this release reads up to version \
                     {VERSION}; use a newer benchbus"
                );
                return Err(Error::new(ErrorKind::Unsupported, message));
            }
            _ => return Err(malformed(format!("{} is not a format version", quote(version)))),
        }
        Ok(Self {
            kind: field("kind"),
            address: field("address"),
            library: field("library"),
            revision: field("revision").parse().unwrap_or(1),
            system: field("system"),
            started_us: field("started_us").parse().unwrap_or(0),
            part: field("part").parse().unwrap_or(1),
        })
    }
}

/// The file is there, and is not what it should be.
pub(super) fn malformed(message: impl Into<String>) -> Error {
    Error::new(ErrorKind::Io, message)
}

/// Records that could not be kept.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Gap {
    pub records: u64,
    /// How many of the link's bytes they held.
    pub bytes: u64,
    pub why: String,
}

impl Gap {
    pub(super) fn add(&mut self, record: &Record) {
        let (records, bytes) = match record {
            Record::Gap(gap) => (gap.records, gap.bytes),
            other => (1, other.data().len() as u64),
        };
        self.records += records;
        self.bytes += bytes;
    }
}

/// One thing that happened on a link.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Record {
    Sent(Vec<u8>),
    Received(Vec<u8>),
    Connected {
        has_baud: bool,
    },
    ConnectFailed(String),
    Lost(String),
    Released,
    Baud(u32),
    Gap(Gap),
    End,
    /// The recording goes on in the file of this name.
    Continued(String),
    Note(String),
    /// The port reported that it had lost received bytes.
    Overrun,
    /// From a later release, and safe to skip.
    Unknown(u8),
}

impl Record {
    /// The link's bytes, if it holds any.
    pub(super) fn data(&self) -> &[u8] {
        match self {
            Self::Sent(bytes) | Self::Received(bytes) => bytes,
            _ => &[],
        }
    }

    fn encode(&self) -> Vec<u8> {
        let tagged = |tag: u8, body: &[u8]| [&[tag], &body[..body.len().min(MAX_DATA)]].concat();
        match self {
            Self::Sent(bytes) => tagged(1, bytes),
            Self::Received(bytes) => tagged(2, bytes),
            Self::Connected { has_baud } => vec![3, u8::from(*has_baud)],
            Self::ConnectFailed(why) => tagged(4, why.as_bytes()),
            Self::Lost(why) => tagged(5, why.as_bytes()),
            Self::Released => vec![6],
            Self::Baud(baud) => tagged(7, &baud.to_le_bytes()),
            Self::Gap(Gap { records, bytes, why }) => {
                tagged(8, &[&records.to_le_bytes(), &bytes.to_le_bytes(), why.as_bytes()].concat())
            }
            Self::End => vec![9],
            Self::Continued(name) => tagged(10, name.as_bytes()),
            Self::Note(text) => tagged(11, text.as_bytes()),
            Self::Overrun => vec![12],
            Self::Unknown(tag) => vec![*tag],
        }
    }

    /// `None` if the packet is too short for its type.
    pub(super) fn decode(packet: &[u8]) -> Option<Self> {
        let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
        let (&tag, body) = packet.split_first()?;
        Some(match tag {
            1 => Self::Sent(body.to_vec()),
            2 => Self::Received(body.to_vec()),
            3 => Self::Connected { has_baud: body.first()? & 1 != 0 },
            4 => Self::ConnectFailed(text(body)),
            5 => Self::Lost(text(body)),
            6 => Self::Released,
            7 => Self::Baud(u32::from_le_bytes(*body.first_chunk()?)),
            8 => {
                let (records, rest) = body.split_first_chunk()?;
                let (bytes, why) = rest.split_first_chunk()?;
                let [records, bytes] = [*records, *bytes].map(u64::from_le_bytes);
                Self::Gap(Gap { records, bytes, why: text(why) })
            }
            9 => Self::End,
            10 => Self::Continued(text(body)),
            11 => Self::Note(text(body)),
            12 => Self::Overrun,
            _ => Self::Unknown(tag),
        })
    }
}

/// Turns records into the blocks of a file, in memory.
pub(super) struct Encoder(PcapNgWriter<Vec<u8>>);

impl Encoder {
    /// The first `take` begins with the file's header.
    pub fn new(header: &Header) -> io::Result<Self> {
        let options = vec![
            SectionHeaderOption::Common(CommonOption::Comment(header.comment().into())),
            SectionHeaderOption::UserApplication(format!("benchbus {}", header.library).into()),
        ];
        let section =
            SectionHeaderBlock { endianness: Endianness::Little, options, ..Default::default() };
        let mut writer =
            PcapNgWriter::with_section_header(Vec::new(), section).map_err(io::Error::other)?;
        let interface = InterfaceDescriptionBlock::new(DataLink::USER0, 0);
        writer.write_pcapng_block(interface).map_err(io::Error::other)?;
        Ok(Self(writer))
    }

    pub fn put(&mut self, time_us: u64, record: &Record) -> io::Result<()> {
        let data = record.encode();
        let packet = EnhancedPacketBlock {
            timestamp: Duration::from_micros(time_us),
            original_len: data.len() as u32,
            data: data.into(),
            ..Default::default()
        };
        self.0.write_pcapng_block(packet).map(drop).map_err(io::Error::other)
    }

    pub fn take(&mut self) -> Vec<u8> {
        std::mem::take(self.0.get_mut())
    }
}
