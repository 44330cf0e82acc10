//! Lets deliveries go before the sending of caches, keys and feeds.

use std::time::Duration;

use tokio::sync::watch;
use tokio::time::timeout;

/// Others still send a chunk this often, so that a steady stream of deliveries cannot starve them.
const LONGEST_WAIT: Duration = Duration::from_millis(100);

/// It counts the broadcasts that are being made or downloaded.
pub struct Precedence(watch::Sender<usize>);

/// Others give way for as long as this lives.
pub struct Claim(watch::Sender<usize>);

impl Precedence {
    pub fn new() -> Self {
        Self(watch::Sender::new(0))
    }

    pub fn claim(&self) -> Claim {
        self.0.send_modify(|claims| *claims += 1);
        Claim(self.0.clone())
    }

    pub async fn give_way(&self) {
        let _ = timeout(LONGEST_WAIT, self.0.subscribe().wait_for(|&claims| claims == 0)).await;
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.0.send_modify(|claims| *claims -= 1);
    }
}
