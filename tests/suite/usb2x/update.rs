//! The adapter's own firmware.

use super::*;
use benchbus::image::{Image, Options};
use benchbus::internal::hex;
use benchbus::sim::Fault;
use benchbus::usb2x::FlashOptions;
use benchbus::{ErrorKind, Job, Phase, Result};

const RECORDS: [&str; 3] = ["S0030000FC", "S105FFFE1234B7", "S9030000FC"];

fn parse(text: &str) -> Image {
    Image::parse("app.s19", text.as_bytes(), &Options::default()).unwrap()
}

fn start(device: &Device, image: &Image) -> Result<Job> {
    device.usb2x().unwrap().flash(image, &FlashOptions::default())
}

fn flash(device: &Device, image: &Image) -> Result<()> {
    start(device, image)?.wait(WAIT)
}

fn wire() -> [String; 3] {
    RECORDS.map(|record| hex(record.as_bytes()))
}

#[test]
fn records_go_without_line_ends_and_06_is_a_version() {
    let ((device, mut peer), [header, data, end]) = (scripted(""), wire());
    let script = [
        ("02 FF F0F1 01 FEF1 03", VERSION),
        ACKNOWLEDGED,
        (&header, "06"),
        (&data, "83"),
        (&data, "06"),
        (&end, "06"),
        (ASK_VERSION, "06 02 F0 F0F3 015632 F5FC 03"),
        ACKNOWLEDGED,
    ];
    let job = start(&device, &parse(&RECORDS.join("\r\n"))).unwrap();
    fails(device.usb2x().unwrap().version(), ErrorKind::Busy, "being updated");
    fails(start(&device, &binary(0xC400, &[1])), ErrorKind::Busy, "being updated");
    peer.play(&script);
    job.wait(WAIT).unwrap();
    assert_eq!(job.notes(), ["bootstrap loader version 6", "the adapter now runs V2"]);
}

#[test]
fn every_status_code_is_explained() {
    let ((device, mut peer), [header, data, end]) =
        (Peer::open("usb2x", "?boot=1", |_| ()), wire());
    let image = parse(&RECORDS.join("\n"));
    let words = [
        "be started",
        "type",
        "address",
        "checksum",
        "erasing",
        "programming",
        "characters",
        "length",
    ];
    for (code, words) in (0x80..).zip(words) {
        let (status, tries) =
            (hex(&[code]), if matches!(code, 0x81 | 0x83 | 0x86 | 0x87) { 3 } else { 1 });
        let script = [vec![(&*header, "15")], vec![(&*data, &*status); tries]].concat();
        let error =
            fails(peer.during(&script, || flash(&device, &image)), ErrorKind::Refused, words);
        assert!(error.device_code() == Some(code) && error.to_string().contains("flash it again"));
    }
    let script =
        [&[(&*header, "01"), (&data, "01"), (&end, "01")][..], &[(ASK_VERSION, "80 86"); 3]]
            .concat();
    fails(
        peer.during(&script, || flash(&device, &image)),
        ErrorKind::Verify,
        "could not be started",
    );
    device.close().unwrap();
    assert_eq!(peer.rest(), "");
}

#[test]
fn a_file_that_cannot_be_right_is_refused_before_anything_is_sent() {
    let (device, mut peer) = scripted("");
    fails(start(&device, &binary(0xFFFF, &[1, 2])), ErrorKind::Image, "0x10000");
    fails(start(&device, &parse(RECORDS[1])), ErrorKind::Unconfirmed, "cut short");
    let mut options = FlashOptions::default();
    (options.dry_run, options.allow_incomplete) = (true, true);
    device.usb2x().unwrap().flash(&parse(RECORDS[1]), &options).unwrap().wait(WAIT).unwrap();
    device.close().unwrap();
    assert_eq!(peer.rest(), "");
}

#[test]
fn broken_firmware_opens_and_can_be_replaced() {
    let (device, data) =
        (open("usb2x:sim?sim_broken=1"), Vec::from_iter((0..=255).cycle().take(3000)));
    let adapter = device.usb2x().unwrap();
    fails(adapter.i2c_read(0xA0, 1), ErrorKind::State, "bbus flash usb2x");
    assert!(device.describe().unwrap().iter().any(|(_, value)| value.contains("bootstrap loader")));
    flash(&device, &binary(0xC401, &data)).unwrap();
    assert_eq!(device.sim_memory("usb2x/flash", 0xC401, 3000).unwrap(), data);
    assert_eq!(adapter.i2c_read(0xA0, 1).unwrap(), [0xFF]);
}

#[test]
fn losing_any_status_gives_the_image_or_an_error_and_flashing_again_works() {
    let try_one = |(fault, at)| {
        let (device, image) = (open("usb2x:sim?timeout_ms=2000"), binary(0xC400, &[0x5B; 96]));
        device.sim_fault(fault, at).unwrap();
        if let Err(error) = flash(&device, &image) {
            assert!(error.to_string().contains("flash it again"), "{error}");
            flash(&device, &image).unwrap();
        } else {
            // Only the header record is repeated.
            assert_eq!((fault, at), (Fault::TargetLoseReply, 1));
        }
        assert_eq!(device.sim_memory("usb2x/flash", 0xC400, 96).unwrap(), [0x5B; 96]);
        assert!(device.usb2x().unwrap().version().unwrap().was_reset);
    };
    let cases = (1..=5).map(|at| (Fault::TargetLoseReply, at)).chain([(Fault::TargetBadWrite, 2)]);
    std::thread::scope(|scope| cases.for_each(|case| drop(scope.spawn(move || try_one(case)))));
}

#[test]
fn a_cancelled_update_says_so_and_can_be_run_again() {
    let device = open("usb2x:sim?sim_latency_us=20000");
    let job = start(&device, &binary(0x1000, &[0; 0xE000])).unwrap();
    until(|| job.progress().phase == Phase::Programming && job.progress().done > 0);
    job.cancel();
    fails(job.wait(WAIT), ErrorKind::Cancelled, "flash it again");
    flash(&device, &binary(0x1000, &[0xA5; 4])).unwrap();
    assert_eq!(device.sim_memory("usb2x/flash", 0x1000, 5).unwrap(), bytes("A5A5A5A5FF"));
}
