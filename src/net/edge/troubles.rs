//! What is wrong with an edge, for `/health` and for the clients who would otherwise wait in vain.

use std::collections::BTreeMap;

use tokio::sync::watch;

use crate::net::retry::AttemptError;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Concern {
    /// The calls that ask for the origin's status.
    Link,
    /// Getting a cache, or bringing it to the origin's edition.
    Cache,
    /// A tier's orders.
    Delivery(usize),
    /// A tier whose requests wait for keys that do not come.
    Keys(usize),
    Refill,
    /// The latest order, if it came to nothing.
    Fetch,
    /// What the origin says of itself.
    Origin,
}

#[derive(Default)]
pub struct Troubles(watch::Sender<BTreeMap<Concern, AttemptError>>);

impl Troubles {
    pub fn set(&self, concern: Concern, trouble: Option<&AttemptError>) {
        self.0.send_if_modified(|all| match trouble {
            Some(error) => all.insert(concern, error.clone()).is_none_or(|old| old != *error),
            None => all.remove(&concern).is_some(),
        });
    }

    /// Notes how an attempt failed, if it did. Trouble that is likely to pass is none.
    pub fn note(&self, concern: Concern, failure: Option<&AttemptError>) {
        self.set(concern, failure.filter(|error| error.is_refusal()));
    }

    /// Forgets all that concerned one cache's requests and keys.
    pub fn forget_the_cache(&self) {
        self.0.send_modify(|all| all.retain(|&concern, _| concern <= Concern::Cache));
    }

    pub fn any(&self) -> Option<AttemptError> {
        self.0.borrow().values().next().cloned()
    }

    /// A refusal that stands in one of these concerns.
    pub fn refusal(&self, concerns: &[Concern]) -> Option<AttemptError> {
        let all = self.0.borrow();
        concerns.iter().filter_map(|it| all.get(it)).find(|error| error.is_refusal()).cloned()
    }

    /// It resolves at the first change after this call.
    pub fn changed(&self) -> impl Future<Output = ()> + use<> {
        let mut changes = self.0.subscribe();
        async move { _ = changes.changed().await }
    }
}
