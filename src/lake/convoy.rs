//! Decides which tables share a pass over the spool, and keeps every core at it.
//!
//! A table places a standing order. The workers then make its parts, in sequence and a few ahead of its commits, and
//! in one pass for all the tables that stand at the same batch. One that is slow or stuck is waited for a moment and
//! then left behind, to be served by passes of its own until it has caught up.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::anyhow;
use parking_lot::{Condvar, Mutex};

use super::backlog::{Backlog, Batch};
use super::pass::{self, Order, Part};
use super::pipeline::Pipeline;
use crate::monitor::incidents::explain;
use crate::tables::Table;

/// A pass ends with the batch that takes it past so many bytes of the spool.
const PASS_BYTES: u64 = 12 << 20;
/// A smaller pass is too cheap to wait for anyone, and its file too small to be one of several in a commit.
const LARGE_BYTES: u64 = 4 << 20;
/// How long a large pass waits for a table, and how long the tables behind may keep the cores from those ahead.
const PATIENCE: Duration = Duration::from_millis(500);
/// However many cores there are, so that a slow store does not let the parts pile up in memory.
const MOST_PARTS: usize = 16;

pub struct Convoy {
    state: Mutex<State>,
    /// For the workers, and for the tables.
    changed: Condvar,
    made: Condvar,
    /// How many parts a table may have that it has not committed: one for each worker, and two to commit meanwhile.
    most_parts: usize,
}

#[derive(Default)]
struct State {
    lines: Vec<Line>,
    passes: u64,
    stopped: bool,
}

struct Line {
    table: Arc<Table>,
    order: Option<Arc<Order>>,
    /// The place in the backlog of the first batch that is in none of its parts.
    next: u64,
    /// Oldest first, until they are committed.
    parts: VecDeque<Slot>,
    served: Instant,
    awaited: Option<Instant>,
}

struct Slot {
    pass: u64,
    is_large: bool,
    part: Option<anyhow::Result<Part>>,
}

struct Pass {
    number: u64,
    orders: Vec<Arc<Order>>,
    lines: Vec<usize>,
    batches: Vec<Arc<Batch>>,
}

/// One table's place in the convoy.
pub struct Seat {
    convoy: Arc<Convoy>,
    index: usize,
}

impl Convoy {
    pub fn new(workers: usize) -> Self {
        let most_parts = MOST_PARTS.min(workers + 2);
        Self { state: Mutex::default(), changed: Condvar::new(), made: Condvar::new(), most_parts }
    }

    pub fn seat(self: &Arc<Self>, table: Arc<Table>, place: u64) -> Seat {
        let lines = &mut self.state.lock().lines;
        lines.push(Line {
            table,
            order: None,
            next: place,
            parts: VecDeque::new(),
            served: Instant::now(),
            awaited: None,
        });
        Seat { convoy: self.clone(), index: lines.len() - 1 }
    }

    /// Tells the workers of a new batch.
    pub fn wake(&self) {
        let _state = self.state.lock();
        self.changed.notify_all();
    }

    pub fn stop(&self) {
        self.state.lock().stopped = true;
        self.changed.notify_all();
        self.made.notify_all();
    }

    /// The loop of one worker.
    pub fn work(&self, pipeline: &Pipeline) {
        while let Some(Pass { number, orders, lines, batches }) = self.next_pass(&pipeline.backlog) {
            let parts = pipeline.cores.run(|| pass::run(pipeline, &orders, &batches));
            let parts = parts.unwrap_or_else(|error| lines.iter().map(|_| Err(anyhow!(explain(&error)))).collect());
            let state = &mut *self.state.lock();
            for (line, part) in lines.into_iter().zip(parts) {
                // There is no slot if the order was withdrawn meanwhile.
                if let Some(slot) = state.lines[line].parts.iter_mut().find(|slot| slot.pass == number) {
                    slot.part = Some(part);
                }
            }
            self.made.notify_all();
        }
    }

    fn next_pass(&self, backlog: &Backlog) -> Option<Pass> {
        let mut state = self.state.lock();
        while !state.stopped {
            let (ordered, now) = (state.lines.iter().filter(|line| line.order.is_some()), Instant::now());
            // Those behind go first, so that they rejoin the others.
            let mut places: Vec<_> = ordered.map(|line| (now - line.served < PATIENCE, line.next)).collect();
            places.sort_unstable();
            places.dedup();
            if let Some(pass) = places.into_iter().find_map(|(_, place)| self.plan(&mut state, backlog, place, now)) {
                return Some(pass);
            }
            let waits = state.lines.iter().filter_map(|line| PATIENCE.checked_sub(now - line.awaited?));
            match waits.min() {
                Some(left) => drop(self.changed.wait_for(&mut state, left)),
                None => self.changed.wait(&mut state),
            }
        }
        None
    }

    /// The pass for the tables at `place`, if it is time for one.
    fn plan(&self, state: &mut State, backlog: &Backlog, place: u64, now: Instant) -> Option<Pass> {
        let Some(mut batches) = backlog.run(place, PASS_BYTES) else {
            // They were let go, and the spool has been trimmed since.
            state.lines.iter_mut().filter(|line| line.next == place).for_each(|line| line.order = None);
            self.made.notify_all();
            return None;
        };
        let epoch = batches.first()?.segment.epoch;
        // It stops where it would catch up with another table. For a little work that would only cost it a commit.
        if is_large(&batches) {
            let ahead = state.lines.iter().map(|line| line.next).filter(|next| *next > place).min();
            batches.truncate(ahead.map_or(usize::MAX, |next| (next - place) as usize));
        }
        let is_large = is_large(&batches);
        let (mut lines, mut must_wait) = (Vec::new(), false);
        for (index, line) in state.lines.iter_mut().enumerate().filter(|(_, line)| line.next == place) {
            let has_room =
                line.parts.len() < self.most_parts && (is_large || line.parts.iter().all(|slot| slot.is_large));
            if has_room && line.order.as_ref().is_some_and(|order| order.epoch == epoch) {
                lines.push(index);
            } else if is_large && batches.iter().any(|batch| batch.concerns(&line.table)) {
                must_wait |= now - *line.awaited.get_or_insert(now) < PATIENCE;
            }
        }
        if must_wait || lines.is_empty() {
            return None;
        }
        state.passes += 1;
        let mut orders = Vec::new();
        for index in &lines {
            let line = &mut state.lines[*index];
            (line.next, line.served, line.awaited) = (place + batches.len() as u64, now, None);
            line.parts.push_back(Slot { pass: state.passes, is_large, part: None });
            orders.extend(line.order.clone());
        }
        Some(Pass { number: state.passes, orders, lines, batches })
    }
}

fn is_large(batches: &[Arc<Batch>]) -> bool {
    batches.iter().map(|batch| batch.bytes()).sum::<u64>() >= LARGE_BYTES
}

impl Seat {
    /// Drops the table's parts, and puts `order` in the place of its last, from the batch at `place` on.
    pub fn order(&self, place: u64, order: Option<Order>) {
        let line = &mut self.convoy.state.lock().lines[self.index];
        (line.next, line.order) = (place, order.map(Arc::new));
        line.parts.clear();
        self.convoy.changed.notify_all();
    }

    /// Waits for the next part, and returns it with those after it that are ready. None if the order is void.
    pub fn take(&self) -> anyhow::Result<Vec<Part>> {
        let mut state = self.convoy.state.lock();
        self.convoy.made.wait_while(&mut state, |state| {
            let line = &state.lines[self.index];
            !state.stopped && line.parts.front().map_or(line.order.is_some(), |slot| slot.part.is_none())
        });
        let mut parts = Vec::new();
        for slot in &mut state.lines[self.index].parts {
            // What comes before an error is committed first.
            let Some(part) = slot.part.take_if(|part| part.is_ok() || parts.is_empty()) else { break };
            parts.push(part?);
        }
        Ok(parts)
    }

    /// Makes room for as many more.
    pub fn committed(&self, parts: usize) {
        self.convoy.state.lock().lines[self.index].parts.drain(..parts);
        self.convoy.changed.notify_all();
    }
}
