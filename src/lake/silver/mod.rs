//! Silver tables hold one row for each source system and id: the newest version.
//!
//! Whoever writes to one, be it a delivery or a rebuild, writes every version as if it were appending. On its way into
//! the log that change is merged: each row that has a newer rival is left out, of the new files and of the stored ones.
//! Memory follows the largest new file, not the table.

mod contest;
mod part;

use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;

use self::part::Part;
use super::backlog::Batch;
use super::log::{Change, Log, Purpose};
use super::pipeline::Pipeline;
use crate::tables::Table;
use crate::value::datetime::now_micros;

/// So many bytes of the spool are worth a merge before its time.
const ENOUGH_BYTES: u64 = 48 << 20;
const TICK: Duration = Duration::from_millis(50);

/// Whether a merge of `batches` is due. If not, it has waited a little.
pub fn is_due(pipeline: &Pipeline, table: &Table, batches: &[Arc<Batch>]) -> bool {
    let Some(oldest) = batches.iter().find(|batch| batch.concerns(table)).filter(|_| table.is_silver()) else {
        return true;
    };
    let (age, spool) = (u64::try_from(now_micros() - oldest.seal.received), &pipeline.intake.spool);
    let is_due = age.map_or(true, |age| Duration::from_micros(age) >= pipeline.lake.settings.silver_interval)
        || batches.iter().map(|batch| batch.bytes()).sum::<u64>() >= ENOUGH_BYTES
        || spool.bytes() >= spool.limits().max_bytes / 8
        || pipeline.is_draining();
    if !is_due {
        pipeline.backlog.pause(TICK);
    }
    is_due
}

/// The change as it must be committed, and for a merge the version that it is right for. After any later one it is
/// not, since that may have added a rival.
pub fn merge(log: &Log, change: Change) -> anyhow::Result<(Change, Option<u64>)> {
    if !log.table.is_silver() || !matches!(change.purpose, Purpose::Append | Purpose::Replace) {
        return Ok((change, None));
    }
    let Change { adds, mut removes, position, .. } = change;
    let log = Log::load(log.store.clone(), &log.table)?.with_context(|| format!("{} is gone", log.store.location))?;
    let kept = log.files()?.into_iter().filter(|file| removes.iter().all(|removed| removed.path != file.path));
    let mut parts: Vec<_> = kept.map(Part::stored).collect();
    for add in adds {
        let mut new = Part::new(add);
        contest::hold(&log, &mut new, &mut parts)?;
        parts.push(new);
    }
    let mut adds = Vec::new();
    parts.into_iter().try_for_each(|part| part.settle(&log, &mut adds, &mut removes))?;
    Ok((Change { purpose: Purpose::Merge, adds, removes, position }, Some(log.version)))
}
