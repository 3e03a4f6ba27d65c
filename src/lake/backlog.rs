//! The closed batches that some table or the raw files still lack, and how far each of those has come.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use crate::monitor::incidents::{self, Area};
use crate::monitor::metrics::METRICS;
use crate::monitor::status::Destination;
use crate::spool::journal::Seal;
use crate::spool::segment::Segment;
use crate::tables::{Role, Table};
use crate::value::datetime::{day_of, now_micros};

pub const RAW_FILES: &str = "raw_files";
/// A reader that is behind is given batches until they hold so many bytes of the spool.
const MOST_BYTES: u64 = 56 << 20;

pub struct Batch {
    pub segment: Arc<Segment>,
    pub seal: Seal,
    /// Whether an earlier run wrote its raw files.
    pub uploaded: bool,
}

#[derive(Default)]
pub struct Backlog {
    state: Mutex<State>,
    arrived: Condvar,
    stopping: Condvar,
}

#[derive(Default)]
struct State {
    /// The place of the first batch in `batches`, counted since the start.
    first: u64,
    batches: VecDeque<Arc<Batch>>,
    readers: Vec<Reader>,
    /// When the oldest record that is in no batch yet was received.
    unsealed_since: Option<i64>,
    /// The segment and the offset at which the last batch ends.
    sealed_to: (u64, u64),
    stopped: bool,
}

struct Reader {
    /// `None` for the raw files.
    table: Option<Arc<Table>>,
    next: u64,
    error: Option<String>,
    /// How many times in a row it has failed.
    failures: u32,
    /// It missed batches, and must catch up from the raw table.
    let_go: bool,
    holds_spool: bool,
}

/// One table's, or the raw files', place in the backlog.
pub struct Cursor {
    backlog: Arc<Backlog>,
    index: usize,
    pub name: String,
}

impl Backlog {
    pub fn cursor(self: &Arc<Self>, table: Option<Arc<Table>>, let_go: bool) -> Cursor {
        let (state, name) = (&mut *self.state.lock(), table.as_ref().map_or(RAW_FILES, |table| &table.name).to_owned());
        // So that each series exists before its first event.
        METRICS.table_rows_total.with_label_values(&[&name]);
        METRICS.table_errors_total.with_label_values(&[&name]);
        state.readers.push(Reader { table, next: state.first, error: None, failures: 0, let_go, holds_spool: true });
        Cursor { backlog: self.clone(), index: state.readers.len() - 1, name }
    }

    /// Adds a batch, and returns the place after it.
    pub fn push(&self, batch: Batch) -> u64 {
        let state = &mut *self.state.lock();
        (state.sealed_to, state.unsealed_since) = ((batch.segment.index, batch.seal.bytes.end), None);
        state.batches.push_back(Arc::new(batch));
        self.arrived.notify_all();
        state.end()
    }

    pub fn end(&self) -> u64 {
        self.state.lock().end()
    }

    /// The batches from `place` on, all of one epoch and one day, until they hold `bytes`. `None` if they are gone.
    pub fn run(&self, place: u64, bytes: u64) -> Option<Vec<Arc<Batch>>> {
        let state = self.state.lock();
        (place >= state.first).then(|| state.run(place, bytes))
    }

    pub fn set_unsealed_since(&self, received: Option<i64>) {
        self.state.lock().unsealed_since = received;
    }

    /// Forgets the batches that all have passed, and returns the place of the first that is left.
    pub fn release(&self) -> u64 {
        let state = &mut *self.state.lock();
        let slowest = state
            .readers
            .iter()
            .filter(|reader| reader.holds_spool)
            .map(|reader| reader.next)
            .min()
            .unwrap_or(state.first);
        state.batches.drain(..slowest.saturating_sub(state.first) as usize);
        state.first = slowest.max(state.first);
        state.first
    }

    /// Stops the typed tables that are stuck far behind their raw table from holding the spool. `record` makes that
    /// durable first, with the day of the first batch that the table lacks.
    pub fn let_go(
        &self,
        behind_bytes: u64,
        record: impl Fn(&Table, i32) -> std::io::Result<()>,
    ) -> std::io::Result<()> {
        let state = &mut *self.state.lock();
        for index in 0..state.readers.len() {
            let reader = &state.readers[index];
            let stuck = reader.holds_spool && reader.error.is_some();
            let Some(table) = reader.table.clone().filter(|table| stuck && table.role != Role::Raw) else { continue };
            let is_raw = |other: &&Reader| {
                other.table.as_ref().is_some_and(|raw| raw.role == Role::Raw && raw.format == table.format)
            };
            let ahead = state.readers.iter().find(is_raw).map_or(0, |raw| raw.next.saturating_sub(reader.next));
            let lacking = || state.from(reader.next).take(ahead as usize);
            let since = lacking().next().map(|first| day_of(first.seal.received));
            if let Some(day) = since.filter(|_| lacking().map(|batch| batch.bytes()).sum::<u64>() >= behind_bytes) {
                record(&table, day)?;
                (state.readers[index].let_go, state.readers[index].holds_spool) = (true, false);
                let cause = "it held half the spool and was let go; once mended it catches up from the raw table";
                incidents::error(Area::Lake, &table.name, cause);
            }
        }
        Ok(())
    }

    /// Whether every reader has passed every batch or failed `patience` times, and the failures.
    pub fn settled(&self, patience: u32) -> Option<Vec<String>> {
        let state = self.state.lock();
        let behind: Vec<_> = state.readers.iter().filter(|reader| reader.next < state.end() || reader.let_go).collect();
        let failure = |reader: &&Reader| {
            Some(format!("{}: {}", reader.name(), reader.error.as_ref().filter(|_| reader.failures >= patience)?))
        };
        behind.iter().map(failure).collect()
    }

    pub fn stop(&self) {
        self.state.lock().stopped = true;
        self.arrived.notify_all();
        self.stopping.notify_all();
    }

    /// Waits, and tells whether to go on.
    pub fn pause(&self, time: Duration) -> bool {
        let mut state = self.state.lock();
        self.stopping.wait_while_for(&mut state, |state| !state.stopped, time);
        !state.stopped
    }

    /// `spool_end` tells of records that the sealer has yet to see.
    pub fn destinations(&self, spool_end: (u64, u64)) -> Vec<Destination> {
        let (mut state, now) = (self.state.lock(), now_micros());
        if spool_end > state.sealed_to {
            state.unsealed_since.get_or_insert(now - 1);
        }
        let describe = |reader: &Reader| {
            let oldest = state
                .from(reader.next)
                .next()
                .map(|batch| batch.seal.received)
                .or(state.unsealed_since.filter(|_| spool_end > state.sealed_to));

            Destination {
                name: reader.name().to_owned(),
                role: reader.table.as_ref().map_or("files", |table| table.role.name()),
                types: reader.table.iter().flat_map(|table| table.kind_names()).collect(),
                rows: METRICS.table_rows_total.with_label_values(&[reader.name()]).get(),
                lag: oldest.map_or(0.0, |received| (now - received).max(0) as f64 / 1e6),
                state: if reader.let_go {
                    "let_go"
                } else if reader.error.is_some() {
                    "stuck"
                } else {
                    "ok"
                },
                error: reader.error.clone(),
            }
        };
        state.readers.iter().map(describe).collect()
    }
}

impl Cursor {
    /// Waits for the next batches, all of one epoch and one day. `None` at the stop; none if it must catch up first.
    pub fn take(&self) -> Option<Vec<Arc<Batch>>> {
        let mut state = self.backlog.state.lock();
        let idle = |state: &mut State| {
            !state.stopped && !state.readers[self.index].let_go && state.readers[self.index].next == state.end()
        };
        self.backlog.arrived.wait_while(&mut state, idle);
        let reader = &state.readers[self.index];
        (!state.stopped).then(|| if reader.let_go { Vec::new() } else { state.run(reader.next, MOST_BYTES) })
    }

    /// The place of its next batch.
    pub fn place(&self) -> u64 {
        self.backlog.state.lock().readers[self.index].next
    }

    pub fn is_idle(&self) -> bool {
        let state = self.backlog.state.lock();
        state.readers[self.index].next == state.end()
    }

    pub fn advance(&self, batches: usize) {
        let reader = &mut self.backlog.state.lock().readers[self.index];
        reader.next += batches as u64;
        reader.failures = 0;
        if reader.error.take().is_some() {
            tracing::info!(table = self.name, "delivering again");
        }
    }

    /// Says why it is stuck, waits, and tells whether to try again.
    pub fn fail(&self, error: &anyhow::Error) -> bool {
        let cause = incidents::explain(error);
        incidents::error(Area::Lake, &self.name, &cause);
        METRICS.table_errors_total.with_label_values(&[&self.name]).inc();
        let failures = {
            let reader = &mut self.backlog.state.lock().readers[self.index];
            (reader.error, reader.failures) =
                (Some(crate::text::printable(crate::text::clip(&cause, 800)).into_owned()), reader.failures + 1);
            reader.failures
        };
        self.backlog.pause(Duration::from_millis(100 << failures.min(6)).mul_f64(rand::random_range(0.5..1.0)))
    }

    /// For a table that was let go: holds the spool again from its oldest batch, which the raw table has reached.
    pub fn rejoin(&self) -> bool {
        let state = &mut *self.backlog.state.lock();
        let reader = &mut state.readers[self.index];
        if reader.let_go {
            // Not stuck any more, or it would be let go again in the middle of catching up.
            (reader.next, reader.holds_spool, reader.error) = (reader.next.max(state.first), true, None);
        }
        reader.let_go
    }

    pub fn caught_up(&self) {
        self.backlog.state.lock().readers[self.index].let_go = false;
    }
}

impl Batch {
    pub fn bytes(&self) -> u64 {
        self.seal.bytes.end - self.seal.bytes.start
    }

    /// Whether it has a record of a type that the table reads.
    pub fn concerns(&self, table: &Table) -> bool {
        self.seal.kinds.iter().any(|(format, kind)| table.reads(*format, *kind))
    }
}

impl State {
    fn end(&self) -> u64 {
        self.first + self.batches.len() as u64
    }

    fn run(&self, place: u64, most_bytes: u64) -> Vec<Arc<Batch>> {
        let key = |batch: &Arc<Batch>| (batch.segment.epoch, day_of(batch.seal.received));
        let (first, mut bytes) = (self.from(place).next().map(key), 0);
        let fits = |batch: &&Arc<Batch>| {
            bytes += batch.bytes();
            Some(key(batch)) == first && bytes - batch.bytes() < most_bytes
        };
        self.from(place).take_while(fits).cloned().collect()
    }

    fn from(&self, place: u64) -> impl Iterator<Item = &Arc<Batch>> {
        self.batches.range(place.saturating_sub(self.first) as usize..)
    }
}

impl Reader {
    fn name(&self) -> &str {
        self.table.as_ref().map_or(RAW_FILES, |table| &table.name)
    }
}
