//! All in memory: no packet is sent.

use std::rc::Rc;
use std::time::SystemTime;

use flute::core::UDPEndpoint;
use flute::receiver::MultiReceiver;
use flute::receiver::writer::ObjectWriterBufferBuilder;

use super::code::source_symbols;

use super::*;
use crate::net::protocol::{Burst, Bytes32, FRAGMENT_BYTES, Lack, Length, Report, Session};
use crate::testing::Random;

fn session() -> Session {
    Session { group: "239.255.0.1:7400".parse().unwrap(), tsi: u32::MAX, key: Bytes32([7; 32]) }
}

/// With 7% of repairs, and the table repeated.
fn packets(fragment: usize, bytes: &[u8]) -> Vec<Vec<u8>> {
    let symbols = 0..source_symbols(bytes.len()) * 107 / 100 + 5;
    burst(&session(), fragment, &Encoder::new(bytes.to_vec()), symbols, true)
}

/// For a transfer whose last fragment is this one.
fn reception(fragment: usize, len: usize) -> Reception {
    Reception::new(session(), Length(fragment as u64 * FRAGMENT_BYTES + len as u64))
}

fn collect(reception: &Reception, fragment: usize, packets: &[Vec<u8>]) -> Option<Vec<u8>> {
    for packet in packets {
        let _ = reception.offer(packet);
    }
    reception.decode(fragment).1
}

#[test]
fn fragments_of_any_size_survive_loss_and_reordering_without_their_tables() {
    for (fragment, len) in
        [(0, 1), (1, 1399), (2, 1400), (3, 1401), (70_000, FRAGMENT_BYTES as usize)]
    {
        let bytes = Random::new(1).bytes(len);
        let mut packets = packets(fragment, &bytes);
        assert!(packets.iter().all(|packet| packet.len() <= 1452));
        let mut count = 0..;
        packets.retain(|it| packet::symbol(it).is_some() && count.next().unwrap() % 20 != 0);
        packets.chunks_mut(16).for_each(<[_]>::reverse);
        assert!(collect(&reception(fragment, len), fragment, &packets) == Some(bytes), "{len}");
    }
}

#[test]
fn a_receiver_that_knows_nothing_of_tags_reads_the_packets_even_without_the_first_five() {
    for (len, lost) in [(50_000, 0), (50_000, 5), (1_000_000, 5)] {
        let bytes = Random::new(2).bytes(len);
        let writer = ObjectWriterBufferBuilder::new(false);
        let writer = Rc::new(writer);
        let endpoint = UDPEndpoint::new(None, "group".to_owned(), 1);
        let mut receiver = MultiReceiver::new(writer.clone(), None, false);
        for packet in &packets(0, &bytes)[lost..] {
            receiver.push(&endpoint, packet, SystemTime::now()).unwrap();
        }
        assert!(writer.objects.borrow()[0].borrow().data == bytes, "{len}, {lost}");
    }
}

#[test]
fn a_tag_covers_every_byte_and_the_key() {
    let packet = packets(0, &Random::new(3).bytes(3000)).swap_remove(4);
    assert!(tag::is_authentic(&packet, &session().key));
    assert!(!tag::is_authentic(&packet, &Bytes32([8; 32])));
    for at in 0..packet.len() {
        let mut changed = packet.clone();
        changed[at] ^= 1;
        assert!(!tag::is_authentic(&changed, &session().key), "byte {at}");
        assert!(!tag::is_authentic(&packet[..at], &session().key), "{at} bytes");
    }
}

#[test]
fn an_object_of_another_size_than_announced_is_refused() {
    let bytes = Random::new(4).bytes(5000);
    let fits = |len| collect(&reception(0, len), 0, &packets(0, &bytes)) == Some(bytes.clone());
    assert!(fits(5000) && !fits(4999) && !fits(50_000));
}

/// As from an edge that knows the session's key, and so gives each a good tag.
#[test]
fn mangled_packets_spoil_no_other_fragment() {
    let mut random = Random::new(5);
    let reception = reception(1009, 5000);
    let bytes = random.bytes(5000);
    let other = packets(0, &random.bytes(5000));
    for packet in other.iter().cycle().take(5000) {
        let header = usize::from(packet[2]) * 4;
        let mut bare = [&packet[..header - 20], &packet[header..]].concat();
        bare[2] -= 5;
        let at = [0, 1, 3][random.below(3)] + 4 * random.below(6);
        bare[at] = random.bytes(1)[0];
        bare.truncate(if random.below(8) == 0 { header + random.below(64) } else { usize::MAX });
        reception.offer(&tag::add(&bare, &session().key));
    }
    for fragment in 0..256 {
        let _ = reception.decode(fragment);
    }
    assert!(collect(&reception, 1009, &packets(1009, &bytes)) == Some(bytes));
}

/// Runs one transfer to edges that each lose this percentage of the packets, and that join after so
/// many bursts. Returns the symbols sent for each that the transfer has, and the fragments that
/// each edge gave up.
fn simulate(edges: &[(usize, usize)]) -> (f64, Vec<usize>) {
    let length = Length(5 * FRAGMENT_BYTES + 12_345);
    let sources = |fragment| source_symbols(length.fragment_len(fragment));
    let mut random = Random::new(6);
    let mut schedule = Schedule::new(length, 0);
    let qualities: Vec<Quality> = edges.iter().map(|_| Quality::default()).collect();
    let mut needs: Vec<Needs> = qualities.iter().map(|it| Needs::new(length, it)).collect();
    let mut received = vec![vec![0; length.fragments()]; edges.len()];
    let mut done = vec![vec![false; length.fragments()]; edges.len()];
    let mut log = Vec::new();
    let mut seen = vec![0; edges.len()];
    let mut sent = 0;
    let mut given_up = vec![0; edges.len()];
    while let Some(Turn { fragment, symbols, .. }) = schedule.next(length.0) {
        sent += symbols.len();
        log.push(Burst { fragment, sent: symbols.end, hash: Bytes32([0; 32]) });
        for (edge, &(loss, _)) in edges.iter().enumerate().filter(|(_, it)| log.len() > it.1) {
            received[edge][fragment] +=
                symbols.clone().filter(|_| random.below(100) >= loss).count() as u32;
            for burst in needs[edge].hear(&log[seen[edge]..]) {
                let count = received[edge][burst.fragment];
                let done = &mut done[edge][burst.fragment];
                if !*done {
                    *done = count >= sources(burst.fragment);
                    needs[edge].note(&burst, count, *done);
                }
            }
            let next = needs[edge].next();
            for &fragment in &next.given_up {
                done[edge][fragment] = true;
            }
            seen[edge] = next.report.seen;
            given_up[edge] += next.given_up.len();
            schedule.note(&next.report, next.report.loss);
        }
    }
    assert!(done.iter().flatten().all(|&done| done), "an edge is left waiting");
    (sent as f64 / f64::from((0..length.fragments()).map(sources).sum::<u32>()), given_up)
}

#[test]
fn repairs_cost_little_more_than_the_worst_edge_loses() {
    assert_eq!(simulate(&[(0, 0); 4]), (1.0, vec![0; 4]));
    for loss in [2, 10, 20, 40] {
        let (ratio, given_up) = simulate(&[(loss, 0); 16]);
        assert!(
            ratio * (1.0 - loss as f64 / 100.0) < 1.05 && given_up == [0; 16],
            "{loss}: {ratio}"
        );
    }
}

#[test]
fn edges_that_come_late_share_one_repeat() {
    let (ratio, given_up) = simulate(&[(0, 0), (0, 1), (0, 2), (0, 2)]);
    assert!((1.39..1.42).contains(&ratio) && given_up == [0; 4], "{ratio}");
}

#[test]
fn an_edge_that_hears_next_to_nothing_costs_the_others_little() {
    for loss in [80, 100] {
        let (ratio, given_up) = simulate(&[(0, 0), (loss, 0)]);
        assert!(ratio < 1.05 && given_up[0] == 0 && given_up[1] >= 5, "{ratio}, {given_up:?}");
    }
}

#[test]
fn no_report_makes_the_origin_send_without_end() {
    let mut schedule = Schedule::new(Length(1400), 0);
    let mut sent = 0;
    let lacks =
        [0, usize::MAX].map(|fragment| Lack { fragment, sent: u32::MAX, symbols: u32::MAX });
    while let Some(Turn { symbols, .. }) = schedule.next(1400) {
        sent += symbols.len();
        schedule.note(&Report { seen: usize::MAX, loss: u8::MAX, lacks: lacks.to_vec() }, 0);
    }
    assert_eq!(sent, 16 + 256);
}

#[test]
fn a_weak_edges_repairs_come_last_and_give_way() {
    let length = Length(2 * FRAGMENT_BYTES);
    for (usual_loss, expected) in [(0, [(1, false), (0, true)]), (40, [(0, false), (1, false)])] {
        let mut schedule = Schedule::new(length, 0);
        let sent = schedule.next(length.0).unwrap().symbols.end;
        let lacks = vec![Lack { fragment: 0, sent, symbols: 1300 }];
        schedule.note(&Report { seen: 1, loss: 45, lacks }, usual_loss);
        let turns = [0; 2].map(|_| schedule.next(length.0).unwrap());
        assert_eq!(turns.map(|turn| (turn.fragment, turn.can_wait)), expected);
    }
}
