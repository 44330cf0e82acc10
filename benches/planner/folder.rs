//! Places a real folder, and delivers one lone request and one full round in each of its tiers.

use std::io;
use std::time::Instant;

use veilcast::planning::{Demands, Size, Tiering};
use veilcast::{Cache, Demand, Engine, Library, Memory, Request, Result, Settings};

const ACTIVE: u32 = 8;
/// A round over few slots may lose rank, so each broadcast is made this often, with new keys.
const REPEATS: u32 = 4;

pub fn run(folder: &str) -> Result<()> {
    let library = Library::open(folder)?;
    let mut settings = Settings::new(30, ACTIVE, Memory::Cache(Size::Share(0.25)));
    let untiered = library.plan(&settings).map(|plan| plan.costs.alone);
    settings.tiers = Tiering::Auto;
    settings.demands = Demands::Files;
    let start = Instant::now();
    let plan = library.plan(&settings)?;
    let seconds = start.elapsed().as_secs_f64();
    let costs = &plan.costs;
    let times = |bytes: f64| bytes / costs.file as f64;
    println!(
        "{folder}: {} files in {} tiers, planned in {seconds:.2} s; in multiples of the mean file:",
        plan.survey.files,
        plan.tiers.iter().filter(|tier| !tier.is_pinned()).count()
    );
    println!("  one tier  {:.0} alone", times(untiered? as f64));
    let alone = times(costs.alone as f64);
    let shared = times(costs.in_full_rounds as f64);
    println!("  planned   {alone:.3} alone, {shared:.3} in full rounds");

    let engine = Engine::new();
    let scratch = tempfile::tempdir().unwrap();
    let site = engine.place_folder(folder, &scratch, &settings, 1..=ACTIVE)?.site;
    let mut caches = Vec::new();
    for user in 1..=ACTIVE {
        let pack = std::sync::Mutex::new(Vec::new());
        engine.rekey(&site, user, REPEATS, &pack)?;
        let cache = Cache::open(scratch.path().join(format!("user-{user}")))?;
        cache.import(pack.into_inner().unwrap())?;
        caches.push(cache);
    }
    let catalog = site.catalog();
    let mut sums = [0.0; 2];
    for tier in catalog.tiers().iter().filter(|tier| !tier.is_pinned()) {
        let files: Vec<_> = catalog.files().iter().filter(|f| catalog.tier_of(f) == tier).collect();
        for repeat in 0..REPEATS as usize {
            let wanted = caches.iter().zip(files.iter().cycle().skip(repeat));
            let requests = wanted.map(|(cache, file)| cache.request(&Demand::file(file.name())));
            let requests: Vec<Request> = requests.collect::<Result<_>>()?;
            for (sum, served) in sums.iter_mut().zip([&requests[..1], &requests]) {
                let bytes = engine.deliver(&site, served, io::sink())?.bytes;
                *sum += bytes as f64 / served.len() as f64 * files.len() as f64;
            }
        }
    }
    let [alone, shared] =
        sums.map(|sum| times(sum / f64::from(REPEATS) / catalog.files().len() as f64));
    println!("  real      {alone:.3} alone, {shared:.3} in full rounds");
    Ok(())
}
