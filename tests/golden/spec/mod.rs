//! A decoder written from `docs/formats.md`, with no code from the crate. It aims to be plain, and
//! panics at whatever the document does not allow.

mod algebra;
pub mod catalog;
pub mod container;
mod feed;
mod files;
pub mod filling;
mod schemes;
pub mod update;

use std::fs;
use std::path::{Path, PathBuf};

use algebra::{Equations, add_scaled};
use catalog::{Catalog, File};
use files::{Broadcast, Key, Ledger, Query, Wish};
use schemes::Code;

/// What the broadcast's shards give the cache in `folder`: for a bundle, its files joined in order of
/// name. `requests` must be those that it answers.
pub fn decode(folder: &Path, shards: &[PathBuf], requests: &[PathBuf]) -> Vec<u8> {
    let read = |path: &Path| fs::read(path).unwrap();
    let catalog = Catalog::parse(&read(&folder.join("catalog.json")));
    let ledger = Ledger::parse(&catalog, &read(&folder.join("ledger")));
    let shards: Vec<_> = shards.iter().map(|s| Broadcast::parse(&catalog, &read(s))).collect();
    let entries = &shards[0].entries;
    assert!(
        shards.iter().zip(1..).all(|(s, i)| s.shard == (i, shards.len()) && s.entries == *entries)
    );

    let mut asked: Vec<_> =
        requests.iter().flat_map(|r| files::request(&catalog, &read(r))).collect();
    asked.sort_by_key(|query| (query.user, query.ticket.clone()));
    assert!(entries.iter().map(|entry| &entry.query).eq(&asked));

    let entry = |ticket: &[u8]| {
        entries.iter().find(|e| e.query.user == ledger.user && e.query.ticket == ticket)
    };
    let mut answered =
        ledger.requests.iter().filter(|r| r.tickets.iter().all(|t| entry(t).is_some()));
    let request = answered.next().expect("the broadcast answers a request");
    let data = match fs::read(folder.join("data-patch")) {
        Ok(patch) => {
            files::patched_data(&catalog, ledger.user, &read(&folder.join("data")), &patch)
        }
        Err(_) => files::cache_data(&catalog, ledger.user, &read(&folder.join("data"))),
    };

    let tier = catalog.tier(entry(&request.tickets[0]).unwrap().query.tier).unwrap();
    let (first_slot, first_part) = (tier.tiers[0].slots.start, tier.tiers[0].parts.start);

    let slot = |ticket: &[u8], demand: &[u8]| {
        let key = if tier.has_pad() || tier.has_shift() {
            let bytes = read(&folder.join("keys").join(hex::encode(ticket)));
            let (key, len) = Key::parse(&catalog, ledger.user, &bytes);
            assert_eq!((len, &key.ticket[..]), (bytes.len(), ticket));
            key
        } else {
            Key::default()
        };
        let own = entry(ticket).unwrap();
        schemes::check_query(&tier, &own.query, &key, demand);

        let mut slot = Vec::new();
        for (index, part) in tier.parts.iter().enumerate() {
            let seat @ (section, record) = own.seats[index];
            let round: Vec<&Query> =
                entries.iter().filter(|e| e.seats.contains(&seat)).map(|e| &e.query).collect();
            let code = Code::new(&tier, part);
            let mut known = code.held(ledger.user, &key);
            known.extend(code.messages(&round));

            // All stripes obey the same equations, so each block is taken joined across them.
            let mut blocks = data.joined_blocks(first_part + index, 0);
            blocks.extend(key.body.joined_blocks(index, 0));
            let mut messages = shards[0].body.joined_blocks(section, record);
            for shard in &shards[1..] {
                let more = shard.body.joined_blocks(section, record);
                messages.iter_mut().zip(more).for_each(|(block, more)| block.extend(more));
            }
            blocks.extend(messages);
            assert_eq!(known.len(), blocks.len(), "the records have as many blocks as specified");

            let mut equations = Equations::default();
            known.into_iter().zip(blocks).for_each(|(form, block)| _ = equations.add(form, block));
            let wanted = code.subfiles_of(demand).into_iter().map(|form| equations.evaluate(form));
            let subfiles: Vec<Vec<u8>> = wanted.collect();
            let columns = part.bytes.div_ceil(subfiles.len());
            let mut bytes: Vec<u8> = Vec::new();
            for start in (0..columns).step_by(part.block_bytes) {
                let end = columns.min(start + part.block_bytes);
                subfiles.iter().for_each(|subfile| bytes.extend(&subfile[start..end]));
            }
            assert!(bytes.split_off(part.bytes).iter().all(|&padding| padding == 0));
            slot.extend(bytes);
        }
        slot
    };

    let file = |file: &File| {
        let (mut bytes, last) = (Vec::new(), catalog.tiers.last().unwrap());
        for (&(index, offset), ticket) in file.pieces.iter().zip(&request.tickets) {
            let slot = if last.pinned && last.slots.contains(&index) {
                data.joined_blocks(last.parts.start, 0).remove(0)
            } else {
                let mut demand = vec![0; tier.slots()];
                demand[index - first_slot] = 1;
                slot(ticket, &demand)
            };
            let missing = file.size - bytes.len();
            bytes.extend(slot.into_iter().skip(offset).take(missing));
        }
        assert_eq!(blake3::hash(&bytes).as_bytes()[..], file.blake3);
        bytes
    };

    match &request.wish {
        Wish::File(index) => file(&catalog.files[*index]),
        Wish::Bundle(index) => {
            let folder = [&catalog.grouping[0][*index], &b"/"[..]].concat();
            catalog.files.iter().filter(|it| it.name.starts_with(&folder)).flat_map(file).collect()
        }
        Wish::Combination(terms) => {
            let (mut expected, mut demand) = ([0; 32], vec![0; tier.slots()]);
            for &(file, coefficient) in terms.iter().filter(|term| catalog.files[term.0].size > 0) {
                let index = catalog.files[file].pieces[0].0;
                demand[index - first_slot] ^= coefficient;
                add_scaled(&mut expected, coefficient, &catalog.fingerprints[index]);
            }
            let mut output = slot(&request.tickets[0], &demand);
            assert_eq!(catalog::fingerprint(&output), expected);
            output.truncate(terms.iter().map(|term| catalog.files[term.0].size).max().unwrap());
            output
        }
    }
}

/// Checks the files that decoding does not need, and returns how many keys the pack has.
pub fn check_pack_and_stamps(site: &Path, user: usize, pack: Option<&Path>) -> usize {
    let catalog = Catalog::parse(&fs::read(site.join("catalog.json")).unwrap());
    files::stamps(&catalog, &fs::read(site.join("stamps")).unwrap());
    pack.map_or(0, |pack| files::pack(&catalog, user, &fs::read(pack).unwrap()).len())
}
