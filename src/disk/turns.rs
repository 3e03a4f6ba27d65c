//! Shares the disk between the sync that an ACK waits for and all other writing.
//!
//! A disk may serve one request at a time, and a sync is several. So other writing goes in small steps, one at a time,
//! and none starts during that sync, which then queues behind one step at most.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// The most bytes in a step. Smaller steps cost throughput, and gain an ACK little.
pub const STEP: usize = 256 << 10;

pub static TURNS: Turns = Turns::new(Duration::from_millis(10));

pub struct Turns {
    stepping: Mutex<()>,
    urgent: Mutex<()>,
    /// After so long a step goes out of turn, or one disk that is slow or hangs would hold up every writer.
    patience: Duration,
}

impl Turns {
    const fn new(patience: Duration) -> Self {
        Self { stepping: Mutex::new(()), urgent: Mutex::new(()), patience }
    }

    /// Runs a write or a sync that no sender waits for.
    pub fn step<T>(&self, work: impl FnOnce() -> T) -> T {
        let until = Instant::now() + self.patience;
        let _turn = self.stepping.try_lock_until(until);
        drop(self.urgent.try_lock_until(until));
        work()
    }

    /// Runs `work` at once, and holds steps back meanwhile.
    pub fn urgent<T>(&self, work: impl FnOnce() -> T) -> T {
        let _held = self.urgent.try_lock();
        work()
    }
}

#[cfg(test)]
mod tests {
    use std::thread;

    use super::*;

    #[test]
    fn a_step_waits_for_other_work_and_urgent_work_waits_for_none() {
        let (turns, done) = (Turns::new(Duration::from_secs(3600)), Mutex::new(Vec::new()));
        for hold in
            [|turns: &Turns, work: &dyn Fn()| turns.step(work), |turns: &Turns, work: &dyn Fn()| turns.urgent(work)]
        {
            thread::scope(|scope| {
                hold(&turns, &|| {
                    scope.spawn(|| turns.step(|| done.lock().push("step")));
                    thread::sleep(Duration::from_millis(20));
                    turns.urgent(|| done.lock().push("urgent"));
                });
            });
            assert_eq!(std::mem::take(&mut *done.lock()), ["urgent", "step"]);
        }
    }

    #[test]
    fn a_step_goes_on_while_others_hang() {
        let turns = Turns::new(Duration::from_millis(1));
        assert_eq!(turns.step(|| turns.urgent(|| turns.step(|| "written"))), "written");
    }
}
