//! All in memory: no packet is sent.

use flute::receiver::MultiReceiver;
use flute::receiver::writer::ObjectWriterBufferBuilder;

use super::*;
use crate::net::protocol::Bytes32;

fn noise(seed: u8, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    blake3::Hasher::new().update(&[seed]).finalize_xof().fill(&mut bytes);
    bytes
}

fn session() -> Session {
    Session { group: "239.255.0.1:7400".parse().unwrap(), tsi: u32::MAX, key: Bytes32([7; 32]) }
}

/// A broadcast whose last fragment is this one.
fn ending_with(fragment: usize, bytes: &[u8]) -> Contents {
    let fragments = vec![Bytes32::hash_of(bytes); fragment + 1];
    Contents { bytes: fragment as u64 * FRAGMENT_BYTES + bytes.len() as u64, fragments }
}

fn collect(contents: &Contents, packets: &[Vec<u8>]) -> Option<(usize, Vec<u8>)> {
    let session = session();
    let mut collector = Collector::new(&session, contents);
    packets.iter().find_map(|packet| collector.push(packet, |_| true))
}

#[test]
fn fragments_of_any_size_survive_loss_and_reordering() {
    for (fragment, len) in
        [(0, 1), (1, 1399), (2, 1400), (3, 1401), (70_000, FRAGMENT_BYTES as usize)]
    {
        let bytes = noise(1, len);
        let mut packets = packets(&session(), fragment, bytes.clone(), 7).unwrap();
        assert!(packets.iter().all(|packet| packet.len() <= 1472));
        let mut count = 0..;
        packets.retain(|_| count.next().unwrap() % 20 != 0);
        packets.chunks_mut(16).for_each(<[_]>::reverse);
        assert!(
            collect(&ending_with(fragment, &bytes), &packets) == Some((fragment, bytes)),
            "{len}"
        );
    }
}

#[test]
fn a_receiver_that_knows_nothing_of_tags_reads_the_packets() {
    let (bytes, writer) = (noise(2, 50_000), Rc::new(ObjectWriterBufferBuilder::new(false)));
    let mut receiver = MultiReceiver::new(writer.clone(), None, false);
    for packet in packets(&session(), 0, bytes.clone(), 7).unwrap() {
        receiver.push(&endpoint(&session()), &packet, SystemTime::now()).unwrap();
    }
    assert!(writer.objects.borrow()[0].borrow().data == bytes);
}

#[test]
fn a_tag_covers_every_byte_and_the_key() {
    let packet = packets(&session(), 0, noise(3, 3000), 7).unwrap().pop().unwrap();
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
    let packets = packets(&session(), 0, noise(4, 5000), 7).unwrap();
    assert!(collect(&ending_with(0, &[0; 5000]), &packets).is_some());
    assert!(collect(&ending_with(0, &[0; 4999]), &packets).is_none());
}

/// As from an edge that knows the session's key. `try_push` shows a panic that `push` would hide.
#[test]
fn mangled_packets_spoil_no_other_fragment() {
    let (session, bytes) = (session(), noise(5, 5000));
    let contents = ending_with(9, &bytes);
    let other = packets(&session, 0, noise(6, 5000), 7).unwrap();
    let mut collector = Collector::new(&session, &contents);
    for (choice, packet) in noise(7, 3 * 5000).chunks(3).zip(other.iter().cycle()) {
        let mut packet = packet.clone();
        let reach = if choice[2] < 128 { 64 } else { 1024 };
        let at = usize::from(choice[0]) * reach / 256 % packet.len();
        packet[at] = choice[1];
        packet.truncate(if choice[2] % 8 == 0 { at } else { usize::MAX });
        collector.try_push(&packet, |fragment| fragment != 9);
        assert!(collector.open.len() <= OPEN_FRAGMENTS);
    }
    let sound = packets(&session, 9, bytes.clone(), 7).unwrap();
    assert!(sound.iter().find_map(|packet| collector.push(packet, |_| true)) == Some((9, bytes)));
}
