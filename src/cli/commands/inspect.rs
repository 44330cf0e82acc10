//! `veilcast inspect` and `veilcast verify`.

use std::path::{Path, PathBuf};

use serde_json::{Value, json};
use veilcast::running::FeedKind;
use veilcast::{CacheStatus, Catalog, CatalogFile, Description, Layout, OpenRequest, Shard};

use crate::cli::process::{secrets, streams};
use crate::cli::report::{self, Facts, Format, bytes, count, numbers};
use crate::cli::{Failure, Outcome};

#[derive(clap::Args)]
pub struct PathArgs {
    /// A site, a cache, a catalog, a feed, a request, a broadcast or a pack of keys; - is standard input
    path: PathBuf,
    #[command(flatten)]
    format: Format,
}

pub fn inspect(args: &PathArgs) -> Outcome {
    let description = describe(&args.path, false)?;
    let (kind, mut json, mut facts) = summarize(&description)?;
    if let Description::Cache { status, .. } = &description {
        list_requests(status, &mut json, &mut facts);
    }
    let mut text = format!("{}\n{facts}", kind.replace('-', " "));
    if let Some(catalog) = catalog_of(&description) {
        if args.format.json {
            json["files"] = catalog.files().iter().map(|file| file_json(catalog, file)).collect();
            json["bundles"] = catalog.bundles().map(|bundle| json!(bundle.name)).collect();
        } else {
            text.push('\n');
            text.extend(catalog.files().iter().map(file_line));
        }
    }
    args.format.report(&json, &text)
}

pub fn verify(args: &PathArgs) -> Outcome {
    let (kind, mut json, _) = summarize(&describe(&args.path, true)?)?;
    json["intact"] = true.into();
    args.format
        .report(&json, &format!("ok: every checksum in this {} is right", kind.replace('-', " ")))
}

fn describe(path: &Path, thorough: bool) -> Outcome<Description> {
    let description = match (streams::is_standard(path), thorough) {
        (true, true) => Description::verify(streams::input(path)?)?,
        (true, false) => Description::inspect(streams::input(path)?)?,
        (false, true) => veilcast::verify(path)?,
        (false, false) => veilcast::inspect(path)?,
    };
    match description {
        Description::Cache { .. } => drop(secrets::open_cache(path)?),
        Description::Keys { .. } => secrets::check_pack(path),
        _ => {}
    }
    Ok(description)
}

fn catalog_of(description: &Description) -> Option<&Catalog> {
    match description {
        Description::Site { catalog, .. }
        | Description::Cache { catalog, .. }
        | Description::Feed { catalog, .. }
        | Description::Catalog(catalog) => Some(catalog),
        _ => None,
    }
}

fn summarize(description: &Description) -> Outcome<(&'static str, Value, Facts)> {
    let mut facts = Facts::default();
    let (kind, placement, mut json) = match description {
        Description::Site { catalog, users, excluded, .. } => {
            add_catalog(catalog, &mut facts).excluded(excluded).add("caches", numbers(users));
            ("site", catalog.id(), json!({ "users": users, "excluded": excluded.patterns() }))
        }
        Description::Catalog(catalog) => {
            add_catalog(catalog, &mut facts);
            ("catalog", catalog.id(), json!({}))
        }
        Description::Cache { catalog, user, status, .. } => {
            let keys = status.keys_left.map_or("none needed".to_owned(), |left| left.to_string());
            add_catalog(catalog, facts.add("user", user)).add("keys left", keys);
            let stocks = status.keys_by_tier.iter().flatten();
            let own_keys = stocks.clone().map(|stock| stock.own).min().unwrap_or(0);
            if status.has_digests {
                facts.add("own keys", format!("{own_keys} of those, drawn from a feed"));
            }
            if stocks.clone().count() > 1 {
                let left: Vec<String> = stocks.map(|stock| stock.left.to_string()).collect();
                facts.add("by tier", left.join(", "));
            }
            (
                "cache",
                catalog.id(),
                json!({ "user": user, "keys_left": status.keys_left, "own_keys": own_keys, "keys_by_tier": status.keys_by_tier, "has_digests": status.has_digests }),
            )
        }
        Description::Request(request) => {
            facts.add("user", request.user()).add("slots", request.slots());
            (
                "request",
                request.placement(),
                json!({ "user": request.user(), "slots": request.slots(), "tier": request.tier() + 1 }),
            )
        }
        Description::Broadcast { placement, shard, users, bytes: size, .. } => {
            facts.add("users", numbers(users)).add("size", bytes(*size));
            if *shard != Shard::WHOLE {
                facts.add("shard", shard);
            }
            ("broadcast", *placement, json!({ "users": users, "bytes": size, "shard": shard }))
        }
        Description::Feed { catalog, kind, bytes: size, .. } => {
            add_catalog(catalog, &mut facts)
                .add("size", format!("{}, as {}", bytes(*size), report::feed(*kind)));
            let for_keys = *kind == FeedKind::ForKeys;
            ("feed", catalog.id(), json!({ "bytes": size, "for_keys": for_keys }))
        }
        Description::Keys { placement, user, count, .. } => {
            facts.add("user", user).add("keys", count);
            ("key-pack", *placement, json!({ "user": user, "keys": count }))
        }
        Description::Update { placement, follows, edition, bytes: size, .. } => {
            facts.add("edition", edition).add("size", bytes(*size)).add("follows", follows);
            ("update", *placement, json!({ "edition": edition, "follows": follows, "bytes": size }))
        }
        Description::Exclusions(globs) => {
            facts.excluded(globs);
            let json = json!({ "kind": "exclusions", "excluded": globs.patterns() });
            return Ok(("list of patterns", json, facts));
        }
        Description::Component { kind, placement, user, .. } => {
            if let Some(user) = user {
                let _ = facts.add("user", user);
            }
            (*kind, *placement, json!({ "user": user }))
        }
        _ => return Err(Failure::new("this command cannot show that kind of file")),
    };
    if let Some(catalog) = catalog_of(description) {
        json["layout"] = json!(catalog.layout());
        json["tiers"] = json!(catalog.tiers());
        json["edition"] = catalog.edition().into();
        if catalog.edition() > 0 {
            facts.add("edition", catalog.edition());
        }
    }
    facts.add("placement", placement);
    json["kind"] = kind.into();
    json["placement"] = json!(placement);
    Ok((kind, json, facts))
}

fn add_catalog<'a>(catalog: &Catalog, facts: &'a mut Facts) -> &'a mut Facts {
    let files = catalog.files();
    let tiers = catalog.tiers();
    let total = bytes(files.iter().map(CatalogFile::size).sum());
    let library = format!("{}, {total}", count(files.len(), "file"));
    if let [only] = &tiers[..] {
        return facts.add("library", format!("{library}, in {}", slots(only))).layout(only);
    }
    let sent = tiers.iter().filter(|tier| !tier.is_pinned()).count();
    facts.add("library", format!("{library}, in {}", count(sent, "tier")));
    for tier in tiers.iter() {
        if tier.is_pinned() {
            facts.add("pinned", bytes(tier.cache_bytes()))
        } else {
            facts.add("tier", format!("{}: {}", tier.tier() + 1, slots(tier))).layout(tier)
        };
    }
    facts
}

fn slots(layout: &Layout) -> String {
    format!("{} of {}", count(layout.slots(), "slot"), bytes(layout.slot_bytes()))
}

fn list_requests(status: &CacheStatus, json: &mut Value, facts: &mut Facts) {
    let mut list = |label, requests: &[OpenRequest]| {
        json[label] = json!(requests);
        facts.add(label, count(requests.len(), "request"));
        for request in requests {
            let _ = facts.add("", &request.demand);
        }
    };
    list("pending", &status.pending);
    list("decoded", &status.decoded);
}

fn file_json(catalog: &Catalog, file: &CatalogFile) -> Value {
    json!({ "name": file.name(), "size": file.size(), "slots": file.slots(), "tier": catalog.tier_of(file).tier() + 1, "blake3": hex::encode(file.blake3()) })
}

fn file_line(file: &CatalogFile) -> String {
    let slots =
        if file.slots() > 1 { format!("  ({} slots)", file.slots()) } else { String::new() };
    format!("\n{:>10}  {}{slots}", bytes(file.size()), file.name())
}
