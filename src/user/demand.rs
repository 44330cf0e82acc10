//! What a user asks for, and what that means in slots.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::fmt;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;

use zeroize::{Zeroize, Zeroizing};

use crate::catalog::{CatalogFile, files_under, spans};
use crate::format::ledger::ResolvedDemand;
use crate::text::escape;
use crate::{Advice, Catalog, Demands, Error, Layout, Result, limits};

/// A file, a bundle, or a linear combination of files.
///
/// `Display` shows it, but `Debug` does not, so that it cannot reach a log by accident.
#[derive(Clone, PartialEq, Eq)]
pub struct Demand(Form);

#[derive(Clone, PartialEq, Eq)]
enum Form {
    File(OsString),
    Combination(Vec<(u8, OsString)>),
}

impl Demand {
    /// The file of this name, as [`Catalog::find`] takes it, or the bundle of this name.
    pub fn file(name: impl AsRef<OsStr>) -> Self {
        Self(Form::File(name.as_ref().to_owned()))
    }

    /// The sum of these files, each multiplied by its coefficient in GF(2^8). The result is as long
    /// as the longest of them, and the others count as padded with zeros.
    ///
    /// Each file must have a slot to itself, which [`Packing::OnePerSlot`](crate::Packing) ensures.
    pub fn combination<N: AsRef<OsStr>>(terms: impl IntoIterator<Item = (u8, N)>) -> Self {
        let owned = |(coefficient, name): (u8, N)| (coefficient, name.as_ref().to_owned());
        Self(Form::Combination(terms.into_iter().map(owned).collect()))
    }

    /// The name of the file or the bundle, or `None` for a combination.
    pub fn name(&self) -> Option<&OsStr> {
        let Form::File(name) = &self.0 else { return None };
        Some(name)
    }

    /// For a demand whose files the catalog has.
    pub(crate) fn of(catalog: &Catalog, resolved: &ResolvedDemand) -> Self {
        let name = |file: u32| catalog.files()[file as usize].name();
        match resolved {
            ResolvedDemand::File(file) => Self::file(name(*file)),
            ResolvedDemand::Bundle(bundle) => {
                Self::file(&catalog.grouping().bundles[*bundle as usize])
            }
            ResolvedDemand::Combination(terms) => {
                Self::combination(terms.iter().map(|&(file, c)| (c, name(file))))
            }
        }
    }

    pub(crate) fn resolve(&self, catalog: &Catalog) -> Result<ResolvedDemand> {
        let terms = match &self.0 {
            Form::File(name) => {
                let file = catalog.position(name).map(|file| ResolvedDemand::File(file as u32));
                let bundle =
                    || catalog.bundle_position(name).map(|it| ResolvedDemand::Bundle(it as u32));
                return file.or_else(|unknown| bundle().ok_or(unknown));
            }
            Form::Combination(terms) => terms,
        };
        limits::COMBINED_FILES.check(terms.len() as u64, "combine fewer")?;
        let mut sums = BTreeMap::new();
        for (coefficient, name) in terms {
            *sums.entry(catalog.position(name)? as u32).or_insert(0) ^= coefficient;
        }
        Ok(ResolvedDemand::Combination(sums.into_iter().collect()))
    }
}

/// A name, or terms such as `3:a.bin + 7:b.bin`.
impl fmt::Display for Demand {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let term = |(coefficient, name): &(u8, OsString)| {
            format!("{coefficient}:{}", escape(name.as_bytes()))
        };
        match &self.0 {
            Form::File(name) => f.pad(&escape(name.as_bytes())),
            Form::Combination(terms) => {
                f.pad(&terms.iter().map(term).collect::<Vec<_>>().join(" + "))
            }
        }
    }
}

impl fmt::Debug for Demand {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Demand").finish_non_exhaustive()
    }
}

impl serde::Serialize for Demand {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

/// Whether a request for `asked` brings `wanted` too: they are of one bundle, and it has the slots.
pub(crate) fn brings(catalog: &Catalog, asked: &ResolvedDemand, wanted: &ResolvedDemand) -> bool {
    if asked == wanted {
        return true;
    }
    let Ok(asked) = Goal::new(catalog, asked) else { return false };
    let Ok(wanted) = Goal::new(catalog, wanted) else { return false };
    let holds = |bundle: &Range<usize>, goal: &Goal| {
        goal.files.as_ref().is_some_and(|files| bundle.contains(&files.start))
    };
    let mut bundles = catalog.grouping().bundles.iter().map(|it| files_under(it, catalog.files()));
    bundles.any(|bundle| holds(&bundle, &asked) && holds(&bundle, &wanted))
        && wanted.targets.iter().all(|target| asked.target_like(target).is_some())
}

/// What one query fetches: some bytes of a non-zero combination of slots.
pub(crate) struct Target {
    /// Slots, as the catalog numbers them, and their coefficients.
    pub(crate) weights: Vec<(u32, u8)>,
    pub(crate) bytes: Range<u64>,
    /// A dummy pads a request to its class. It repeats the last real target, and wants no bytes.
    pub(crate) is_dummy: bool,
}

impl Target {
    fn new(weights: Vec<(u32, u8)>, bytes: Range<u64>) -> Self {
        Self { weights, bytes, is_dummy: false }
    }

    /// Where its bytes lie within this span of a slot.
    pub(crate) fn within(&self, span: &Range<u64>) -> Range<usize> {
        let within = |at: u64| (at.clamp(span.start, span.end) - span.start) as usize;
        within(self.bytes.start)..within(self.bytes.end)
    }

    /// The paper's d.
    pub(crate) fn vector(&self, layout: &Layout) -> Zeroizing<Vec<u8>> {
        let mut vector = Zeroizing::new(vec![0; layout.slots() as usize]);
        for &(slot, weight) in &self.weights {
            vector[(slot - layout.first_slot()) as usize] = weight;
        }
        vector
    }
}

impl Drop for Target {
    fn drop(&mut self) {
        self.weights.zeroize();
    }
}

/// The queries that fulfil a demand, in the order of the output, and then any dummies.
pub(crate) struct Goal {
    pub(crate) targets: Vec<Target>,
    pub(crate) tier: usize,
    /// The wanted files' places in the catalog, or `None` for a combination.
    pub(crate) files: Option<Range<usize>>,
    pub(crate) is_bundle: bool,
}

impl Goal {
    pub(crate) fn new(catalog: &Catalog, resolved: &ResolvedDemand) -> Result<Self> {
        let mut goal = Self::unpadded(catalog, resolved)?;
        if catalog.classes().is_empty() {
            return Ok(goal);
        }
        let of_file = |file: u32| catalog.request_slots(&catalog.files()[file as usize]);
        let class = match resolved {
            ResolvedDemand::File(file) => of_file(*file),
            ResolvedDemand::Bundle(bundle) => catalog.request_slots_of_bundle(*bundle as usize),
            ResolvedDemand::Combination(terms) => {
                terms.iter().map(|&(file, _)| of_file(file)).max().unwrap_or(1)
            }
        };
        while goal.targets.len() < class {
            let weights = goal.targets[goal.targets.len() - 1].weights.clone();
            goal.targets.push(Target { weights, bytes: 0..0, is_dummy: true });
        }
        Ok(goal)
    }

    fn unpadded(catalog: &Catalog, resolved: &ResolvedDemand) -> Result<Self> {
        let file = |index: u32| {
            catalog
                .files()
                .get(index as usize)
                .ok_or_else(|| Error::invalid("a demand names no file"))
        };
        match resolved {
            ResolvedDemand::File(index) => {
                let file = file(*index)?;
                let layout = catalog.tier_of(file);
                let index = *index as usize;
                let spans = spans(&file.extents, file.size, layout.slot_bytes());
                let targets = spans.map(|(slot, bytes, _)| Target::new(vec![(slot, 1)], bytes));
                Ok(Self {
                    targets: targets.collect(),
                    tier: layout.tier(),
                    files: Some(index..index + 1),
                    is_bundle: false,
                })
            }
            ResolvedDemand::Bundle(index) => {
                let name = catalog.grouping().bundles.get(*index as usize);
                let name = name.ok_or_else(|| Error::invalid("a demand names no bundle"))?;
                let files = files_under(name, catalog.files());
                let slots = catalog.slots_of_bundle(*index as usize);
                let layout = catalog.tiers().of_slot(slots[0]);
                let whole = |slot| Target::new(vec![(slot, 1)], 0..layout.slot_bytes());
                let targets = slots.into_iter().map(whole).collect();
                Ok(Self { targets, tier: layout.tier(), files: Some(files), is_bundle: true })
            }
            ResolvedDemand::Combination(terms) => {
                let terms = terms.iter().map(|&(index, weight)| Ok((file(index)?, weight)));
                Self::combination(catalog, &terms.collect::<Result<Vec<_>>>()?)
            }
        }
    }

    fn combination(catalog: &Catalog, terms: &[(&CatalogFile, u8)]) -> Result<Self> {
        let mut weights = BTreeMap::new();
        for &(file, weight) in terms.iter().filter(|&&(file, weight)| file.size > 0 && weight != 0)
        {
            let slot = own_slot(catalog, file)?;
            *weights.entry(slot).or_insert(0) ^= weight;
        }
        weights.retain(|_, weight| *weight != 0);

        let demands = catalog.layout().demands();
        let only_ones = weights.values().all(|&weight| weight == 1);
        let allowed = match demands {
            Demands::Any => true,
            Demands::Binary => only_ones,
            Demands::Files => only_ones && weights.len() <= 1,
        };
        if !allowed {
            let reason = format!(
                "the site was placed for the demands \"{demands}\", which does not allow this combination"
            );
            return Err(Error::invalid(reason).advising(Advice::AnyDemands));
        }
        if weights.is_empty() {
            return Err(Error::invalid(
                "the combination is zero: its files are empty, or its coefficients cancel",
            ));
        }
        let layout = catalog.tiers().of_slot(*weights.keys().next().expect("it is not empty"));
        if weights.keys().any(|&slot| catalog.tiers().of_slot(slot) != layout) || layout.is_pinned()
        {
            return Err(Error::invalid(
                "files can be combined only within one tier, and not if they are pinned",
            ));
        }
        let len = terms
            .iter()
            .map(|(file, _)| file.size)
            .max()
            .unwrap_or_default()
            .min(layout.slot_bytes());
        let target = Target::new(weights.into_iter().collect(), 0..len);
        Ok(Self { targets: vec![target], tier: layout.tier(), files: None, is_bundle: false })
    }

    /// How many targets come before the dummies.
    pub(crate) fn real_targets(&self) -> usize {
        self.targets.partition_point(|target| !target.is_dummy)
    }

    fn target_like(&self, other: &Target) -> Option<&Target> {
        self.targets.iter().find(|target| target.weights == other.weights)
    }

    /// Wants only what `wanted` does, which this goal [`brings`]. Every slot is still decoded, since
    /// a server could otherwise forge one, and see whether that one was needed.
    pub(crate) fn narrowed_to(mut self, wanted: Self) -> Self {
        let real = self.real_targets();
        for target in &mut self.targets[..real] {
            target.bytes = wanted.target_like(target).map_or(0..0, |it| it.bytes.clone());
        }
        Self { targets: self.targets, ..wanted }
    }

    /// Wants all the bytes of the file's slots, and returns those slots.
    pub(crate) fn widen_to_slots(&mut self, catalog: &Catalog) -> Result<Vec<u32>> {
        if self.files.is_none() {
            return Err(Error::invalid("the request is for a combination, which holds no file"));
        }
        let real = self.real_targets();
        for target in &mut self.targets[..real] {
            target.bytes = 0..catalog.tiers()[self.tier].slot_bytes();
        }
        Ok(self.targets[..real].iter().map(|target| target.weights[0].0).collect())
    }

    pub(crate) fn bytes(&self) -> u64 {
        self.targets.iter().map(|target| target.bytes.end - target.bytes.start).sum()
    }
}

/// The slot that holds this file and nothing else.
fn own_slot(catalog: &Catalog, file: &CatalogFile) -> Result<u32> {
    let whole_slot = 0..catalog.tier_of(file).slot_bytes();
    let problem = match file.extents[..] {
        [extent]
            if extent.offset == 0 && catalog.occupants(extent.slot, &whole_slot).len() == 1 =>
        {
            return Ok(extent.slot);
        }
        [_] => "shares its slot with other files",
        _ => "spans several slots",
    };
    let reason = format!("\"{}\" {problem}, so it cannot be combined", file.name);
    Err(Error::invalid(reason).advising(Advice::OnePerSlot))
}
