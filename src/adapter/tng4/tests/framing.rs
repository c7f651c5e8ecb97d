use crate::adapter::tng4::decode_stream;
use crate::adapter::tng4::framer::{Framer, Piece};
use crate::adapter::tng4::wire::SpiHeader;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};

type Rows = Vec<Vec<u8>>;

/// Puts separators before rows of data, starting with AA.
fn stream(rows: &[Vec<u8>]) -> Vec<u8> {
    let packets = rows.iter().zip([0xAA, 0x55].into_iter().cycle());
    packets.flat_map(|(row, separator)| [&[separator], &row[..]].concat()).collect()
}

fn counting(count: u8) -> Rows {
    (0..count).map(|index| vec![index; 11]).collect()
}

#[derive(Debug, Default, PartialEq)]
struct Seen {
    /// Where each packet began, its data, and whether bytes were skipped before it.
    packets: Vec<(usize, Vec<u8>, bool)>,
    replies: Rows,
}

/// Decodes `before`, and then `after` with a reply awaited.
fn decode(before: &[u8], awaited: Option<SpiHeader>, after: &[u8]) -> Seen {
    let (mut framer, mut pieces, mut seen) = (Framer::new(), Vec::new(), Seen::default());
    framer.push(before, &mut pieces);
    framer.awaited.extend(awaited);
    framer.push(after, &mut pieces);
    framer.settle(&mut pieces);
    for piece in pieces {
        match piece {
            Piece::Reply(_, data) => seen.replies.push(data),
            Piece::Packet { sample, at, skipped } => {
                let extended = sample.extended.iter().flatten();
                let data = sample.analog.iter().chain(&sample.ports).chain(extended);
                seen.packets.push((at as usize, data.copied().collect(), skipped > 0));
            }
        }
    }
    seen
}

/// The numbers of the rows that came out of `bytes`, which began `cut` bytes into their stream.
/// Asserts that each is right, and that each gap is marked.
#[track_caller]
fn delivered(rows: &[Vec<u8>], bytes: &[u8], cut: usize) -> Vec<usize> {
    let mut numbers: Vec<usize> = Vec::new();
    for (at, data, marked) in decode(bytes, None, &[]).packets {
        let number = (at + cut + 1) / (rows[0].len() + 1);
        assert_eq!(data, rows[number], "a wrong sample at byte {at}");
        assert!(marked || numbers.last().is_none_or(|last| last + 1 == number), "an unmarked gap");
        numbers.push(number);
    }
    numbers
}

/// Drops the byte at `at`, or adds one there.
fn slip(bytes: &[u8], at: usize, added: Option<u8>) -> Vec<u8> {
    [&bytes[..at], added.as_slice(), &bytes[at + usize::from(added.is_none())..]].concat()
}

fn tricky_byte() -> impl Strategy<Value = u8> {
    prop_oneof![any::<u8>(), select(&[0xAA, 0x55, 0xAA, 0x55, 0xFF][..])]
}

/// Noise, noise that is rich in separators, or inputs that rest at such values.
fn rows(count: usize) -> impl Strategy<Value = Rows> {
    select(&[11, 16][..]).prop_flat_map(move |width| {
        prop_oneof![
            vec(vec(any::<u8>(), width), count),
            vec(vec(tricky_byte(), width), count),
            vec(tricky_byte(), width).prop_map(move |row| vec![row; count]),
        ]
    })
}

#[test]
fn every_slip_beside_inputs_that_rest_at_separators_costs_at_most_five_packets() {
    for (first, last) in [(0xAA, 0xAA), (0xAA, 0x55), (0x55, 0xAA), (0x55, 0x55)] {
        let mut rows = counting(30);
        rows.iter_mut().for_each(|row| (row[0], row[10]) = (first, last));
        for at in 144..168 {
            for added in [None, Some(0xAA), Some(0x55), Some(0xFF), Some(0)] {
                let numbers = delivered(&rows, &slip(&stream(&rows), at, added), 0);
                assert!(numbers.len() >= 22 && numbers.contains(&27), "{at} {added:?} {numbers:?}");
            }
        }
    }
}

#[test]
fn data_made_only_of_separators_is_locked_onto_from_any_byte() {
    for width in [11, 16] {
        for pattern in [[0xAA, 0xAA], [0xAA, 0x55], [0x55, 0xAA], [0x55, 0x55]] {
            let rows = vec![pattern.repeat(8)[..width].to_vec(); 70];
            for cut in 0..2 * (width + 1) {
                assert!(delivered(&rows, &stream(&rows)[cut..], cut).len() >= 65);
            }
        }
    }
}

/// Makes one column alternate in step with the separator beside it, in these rows.
fn mimic(rows: &mut Rows, column: usize, which: std::ops::Range<usize>) {
    for number in which {
        rows[number][column] = [0xAA, 0x55][(number + usize::from(column > 0)) % 2];
    }
}

#[test]
fn an_input_that_alternates_like_the_separators_puts_off_the_lock_and_loses_nothing() {
    let mut rows = counting(60);
    mimic(&mut rows, 4, 0..40);
    assert_eq!(decode(&stream(&rows[..40])[3..], None, &[]), Seen::default());
    assert_eq!(delivered(&rows, &stream(&rows)[3..], 3), Vec::from_iter(2..59));
}

#[test]
fn a_lock_outlasts_such_an_input_and_a_slip_beside_it_gives_no_wrong_sample() {
    for (column, added) in [(0, None), (10, Some(7))] {
        let mut rows = counting(80);
        mimic(&mut rows, column, 10..70);
        assert_eq!(delivered(&rows, &stream(&rows), 0), Vec::from_iter(1..79));
        for at in 30 * 12..32 * 12 {
            assert_eq!(delivered(&rows, &slip(&stream(&rows), at, added), 0).last(), Some(&78));
        }
    }
}

#[test]
fn a_packet_is_held_until_the_next_separator() {
    let rows = counting(8);
    assert_eq!(delivered(&rows, &stream(&rows), 0), [1, 2, 3, 4, 5, 6]);
    assert_eq!(delivered(&rows, &[stream(&rows), vec![0xAA]].concat(), 0).last(), Some(&7));
}

#[test]
fn a_reply_is_taken_with_or_without_its_length_byte_and_before_either_separator() {
    let (before, data) = (stream(&counting(8)), [1, 2, 3, 4, 5, 6, 0xAA, 0x55]);
    for header in [&[0xFF, 0x97, 8][..], &[0xFF, 0x97]] {
        for after in [&stream(&counting(4))[..], &stream(&counting(5))[12..], &[]] {
            let awaited = SpiHeader::new(1, 8, true).ok();
            let seen = decode(&before, awaited, &[header, &data, after].concat());
            assert_eq!(seen.replies, [data]);
            assert_eq!(seen.packets.len(), 7 + (after.len() / 12).saturating_sub(1));
        }
    }
}

#[test]
fn a_reply_that_nobody_awaits_is_skipped_as_a_gap() {
    let half = stream(&counting(8));
    let seen = decode(&half, None, &[&[0xFF, 0x92, 1, 2], &half[..]].concat());
    assert!(seen.replies.is_empty());
    let numbers = seen.packets.iter().map(|(_, data, marked)| (data[0], *marked));
    assert_eq!(Vec::from_iter(numbers)[5..8], [(6, false), (1, true), (2, false)]);
}

#[test]
fn data_before_a_slip_or_inside_a_reply_does_not_extend_a_run_of_separators() {
    let mut rows = counting(30);
    (rows[10][5], rows[11][0], rows[12][0]) = (0xAA, 0x55, 0xAA);
    assert_eq!(delivered(&rows, &slip(&stream(&rows), 13 * 12, Some(0x55)), 0).last(), Some(&28));

    let packets = stream(&vec![vec![0; 11]; 12]);
    let reply = [&[0xFF, 0xA7, 12, 0x55][..], &[1; 11]].concat();
    let after = slip(&[&packets[132..], &reply, &packets].concat(), 4, Some(0xAA));
    let seen = decode(&packets[..132], SpiHeader::new(2, 12, true).ok(), &after);
    assert!(seen.packets.len() > 12 && seen.packets.iter().all(|packet| packet.1 == [0; 11]));
}

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn a_start_in_mid_stream_gives_every_packet_from_the_third(rows in rows(60), cut in 0..12usize) {
        let numbers = delivered(&rows, &stream(&rows)[cut..], cut);
        prop_assert!(numbers[0] <= 2 && numbers.len() >= 52, "{numbers:?}");
        prop_assert!(numbers.windows(2).all(|pair| pair[0] + 1 == pair[1]));
    }

    #[test]
    fn a_dropped_or_added_byte_costs_a_few_packets_and_gives_no_wrong_sample(
        rows in rows(80),
        slips in vec((any::<Index>(), proptest::option::of(tricky_byte())), 3),
    ) {
        let (bytes, stride) = (stream(&rows), rows[0].len() + 1);
        for (at, added) in slips {
            let numbers = delivered(&rows, &slip(&bytes, 40 * stride + at.index(2 * stride), added), 0);
            let lost = (2..70).filter(|number| !numbers.contains(number)).count();
            prop_assert!(lost <= 8, "{numbers:?}");
        }
    }

    #[test]
    fn a_slip_before_the_first_lock_gives_no_wrong_sample(
        rows in rows(60),
        at in 0..80usize,
        added in proptest::option::of(tricky_byte()),
    ) {
        prop_assert!(delivered(&rows, &slip(&stream(&rows), at, added), 0).len() >= 45);
    }

    #[test]
    fn a_slip_in_or_beside_a_reply_gives_the_right_reply_or_none(
        row in vec(tricky_byte(), 11),
        data in vec(tricky_byte(), 1..=31),
        places in vec(any::<Index>(), 6),
        added in proptest::option::of(tricky_byte()),
    ) {
        let (packets, header) = (stream(&vec![row.clone(); 40]), SpiHeader::new(2, data.len(), true)?);
        let reply = [&[0xFF], &header.request(&data)[2..]].concat();
        let (before, last) = packets.split_at(packets.len() - 12);
        let after = [last, &reply, &packets[..240]].concat();
        prop_assert_eq!(decode(before, Some(header), &after).replies, [&data[..]]);
        for at in places.iter().map(|place| place.index(12 + reply.len() + 2)) {
            let seen = decode(before, Some(header), &slip(&after, at, added));
            prop_assert!(seen.replies.iter().all(|reply| *reply == data), "{at}");
            prop_assert!(seen.packets.iter().all(|packet| packet.1 == row), "{at}");
        }
    }

    #[test]
    fn noise_gives_no_sample(noise in vec(any::<u8>(), 0..2000)) {
        prop_assert_eq!(decode_stream(&noise), []);
    }

    #[test]
    fn the_stream_is_found_again_after_anything(junk in vec(tricky_byte(), 2..600)) {
        let samples = decode_stream(&[junk, stream(&counting(30))].concat());
        prop_assert_eq!(samples.last().map(|sample| sample.analog), Some([28; 8]));
    }
}

#[test]
fn a_long_hunt_keeps_count_of_every_byte() {
    let seen = decode(&vec![0; 100_000], None, &stream(&counting(8)));
    assert_eq!(seen.packets[0], (100_012, vec![1; 11], true));
}
