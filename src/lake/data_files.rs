//! A table's Parquet files: writing them with their statistics, and reading them back.

use std::collections::HashMap;
use std::path::Path;
use std::sync::atomic::{AtomicI64, Ordering};
use std::sync::{Arc, LazyLock};
use std::time::Instant;

use anyhow::{Context, ensure};
use deltalake::arrow::array::RecordBatch;
use deltalake::arrow::datatypes::{DataType, Schema, SchemaRef};
use deltalake::kernel::Add;
use deltalake::parquet::arrow::arrow_reader::{ArrowReaderOptions, ParquetRecordBatchReaderBuilder};
use deltalake::parquet::arrow::arrow_writer::ArrowWriterOptions;
use deltalake::parquet::arrow::{ArrowWriter, ProjectionMask};
use deltalake::parquet::basic::{Compression, ZstdLevel};
use deltalake::parquet::file::metadata::ParquetMetaData;
use deltalake::parquet::file::properties::{EnabledStatistics, WriterProperties};
use deltalake::parquet::file::statistics::Statistics;
use serde_json::{Map, Value, json};

use super::log::{DataFile, Log, stats_columns};
use super::schema::conform;
use crate::crash;
use crate::store::Store;
use crate::tables::rows::Meta;
use crate::tables::{PARTITION, Table};
use crate::value::datetime::{date_of, now_micros};

/// A file is built in memory, so this also bounds what a writer holds.
pub const TARGET_BYTES: usize = 32 << 20;
pub const ROW_GROUP_BYTES: usize = 8 << 20;
/// Few enough that a query for one patient reads little else.
const SORTED_GROUP_ROWS: usize = 8192;
const READ_BYTES: u64 = 1 << 20;

/// How far upkeep has come with a file. Its name tells.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Stage {
    /// Compacted so many times.
    Level(u8),
    Sorted,
}

/// Where a table's files go, and which columns they have.
#[derive(Clone)]
pub struct Files {
    pub table: Arc<Table>,
    store: Store,
    pub schema: SchemaRef,
}

/// Writes rows of one day that were read from other files, as one file or more.
pub struct Writer {
    files: Files,
    day: i32,
    stage: Stage,
    open: Option<ArrowWriter<Vec<u8>>>,
    added: Vec<Add>,
    pub rows: u64,
}

impl Stage {
    pub fn of(path: &str) -> Self {
        match path.rsplit('/').next().unwrap_or(path).split('-').nth(1).unwrap_or("") {
            "sorted" => Self::Sorted,
            other => Self::Level(other.strip_prefix('L').and_then(|level| level.parse().ok()).unwrap_or(0)),
        }
    }

    pub fn options(self, table: &Table) -> ArrowWriterOptions {
        // Fresh files are soon rewritten, so they get the quicker codec.
        let codec = if self == Stage::Level(0) { Compression::SNAPPY } else { Compression::ZSTD(ZstdLevel::default()) };
        let mut properties =
            WriterProperties::builder().set_compression(codec).set_statistics_enabled(EnabledStatistics::None);
        // Our own pages come without an index, and a file has one for all its columns or for none.
        properties = properties.set_offset_index_disabled(self == Stage::Level(0));
        if self == Stage::Sorted {
            properties = properties.set_max_row_group_row_count(Some(SORTED_GROUP_ROWS));
        }
        for name in stats_columns(table) {
            properties = properties.set_column_statistics_enabled(name.into(), EnabledStatistics::Chunk);
        }
        for column in
            table.columns.iter().filter(|column| matches!(column.meta, Some(Meta::Text | Meta::Bytes | Meta::Hash)))
        {
            properties = properties.set_column_dictionary_enabled(column.name.as_str().into(), false);
        }
        // A segment's fields outnumber all other values together, and a dictionary of them costs more than it saves.
        for column in table.columns.iter().filter(|column| column.from == "@fields" && self == Stage::Level(0)) {
            let items = [column.name.as_str(), "list", "element"].map(str::to_owned).to_vec();
            properties = properties.set_column_dictionary_enabled(items.into(), false);
        }
        ArrowWriterOptions::new().with_properties(properties.build()).with_skip_arrow_metadata(true)
    }
}

impl Files {
    pub fn of(log: &Log) -> anyhow::Result<Self> {
        Ok(Self { table: log.table.clone(), store: log.store.clone(), schema: log.file_schema()? })
    }

    pub fn upload(&self, day: i32, stage: Stage, metadata: &ParquetMetaData, bytes: Vec<u8>) -> anyhow::Result<Add> {
        let stage = if let Stage::Level(level) = stage { format!("L{level}") } else { "sorted".to_owned() };
        let (date, now, size) = (date_of(day), clocks().0, bytes.len() as i64);
        // The time comes first, so that the order of names is the order of arrival.
        let path = format!("{PARTITION}={date}/part-{stage}-{now:014x}-{:016x}.parquet", rand::random::<u64>());
        self.store.put(&path, bytes.into())?;
        crash::point("data.written");
        let partition_values = HashMap::from([(PARTITION.to_owned(), Some(date.to_string()))]);
        let stats = Some(statistics(metadata, &self.schema));
        Ok(Add { path, partition_values, size, modification_time: now / 1000, stats, ..Add::default() })
    }
}

impl Writer {
    pub fn new(log: &Log, day: i32, stage: Stage) -> anyhow::Result<Self> {
        Ok(Self { files: Files::of(log)?, day, stage, open: None, added: Vec::new(), rows: 0 })
    }

    pub fn write(&mut self, batch: &RecordBatch) -> anyhow::Result<()> {
        if batch.num_rows() == 0 {
            return Ok(());
        }
        let Files { table, schema, .. } = &self.files;
        let writer = match self.open.take() {
            Some(writer) => writer,
            None => ArrowWriter::try_new_with_options(Vec::new(), schema.clone(), self.stage.options(table))?,
        };
        let writer = self.open.insert(writer);
        writer.write(&conform(batch, schema)?)?;
        self.rows += batch.num_rows() as u64;
        if writer.in_progress_size() >= ROW_GROUP_BYTES {
            writer.flush()?;
        }
        if writer.bytes_written() >= TARGET_BYTES {
            self.upload()?;
        }
        Ok(())
    }

    pub fn finish(mut self) -> anyhow::Result<Vec<Add>> {
        self.upload().map(|()| self.added)
    }

    fn upload(&mut self) -> anyhow::Result<()> {
        let Some(mut writer) = self.open.take() else { return Ok(()) };
        let (metadata, bytes) = (writer.finish()?, std::mem::take(writer.inner_mut()));
        drop(writer);
        self.added.push(self.files.upload(self.day, self.stage, &metadata, bytes)?);
        Ok(())
    }
}

impl Log {
    /// Calls `visit` with the rows of a file, with the columns named, or with all.
    pub fn read_file(
        &self,
        file: &DataFile,
        columns: Option<&[&str]>,
        scratch: &Path,
        visit: impl FnMut(RecordBatch) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        ensure!(
            file.removal.deletion_vector.is_none(),
            "{} has deletion vectors: run REORG TABLE ... APPLY (PURGE) on it in Databricks first",
            self.table.name
        );
        let all = self.file_schema()?;
        let wanted =
            all.fields().iter().filter(|field| columns.is_none_or(|names| names.contains(&field.name().as_str())));
        read(self.store.fetch(&file.path, scratch)?, &Arc::new(Schema::new(wanted.cloned().collect::<Vec<_>>())), visit)
            .with_context(|| format!("{}/{}", self.store.location, file.path))
    }
}

pub fn read(
    file: std::fs::File,
    schema: &SchemaRef,
    mut visit: impl FnMut(RecordBatch) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    let builder = ParquetRecordBatchReaderBuilder::try_new_with_options(
        file,
        ArrowReaderOptions::new().with_skip_arrow_metadata(true),
    )?;
    let roots = schema.fields().iter().filter_map(|field| builder.schema().index_of(field.name()).ok());
    let mask = ProjectionMask::roots(builder.parquet_schema(), roots);
    // One large document makes a row group of its own, and such a file is read a row at a time.
    let groups = builder.metadata().row_groups().iter();
    let widest = groups.map(|group| group.total_byte_size() as u64 / group.num_rows().max(1) as u64).max().unwrap_or(0);
    let rows = if schema.fields().len() == 1 { 8192 } else { (READ_BYTES / widest.max(1)).clamp(1, 2048) };
    builder
        .with_projection(mask)
        .with_batch_size(rows as usize)
        .build()?
        .try_for_each(|batch| visit(conform(&batch?, schema)?))
}

/// Delta's statistics, from those of the row groups. Parquet has already cut long texts to bounds of 64 bytes.
fn statistics(file: &ParquetMetaData, schema: &Schema) -> String {
    let (mut least, mut most, mut nulls) = (Map::new(), Map::new(), Map::new());
    for (index, column) in file.file_metadata().schema_descr().columns().iter().enumerate() {
        let groups: Option<Vec<_>> = file.row_groups().iter().map(|group| group.column(index).statistics()).collect();
        let (Some(groups), Ok(field), 1) = (groups, schema.field_with_name(column.name()), column.path().parts().len())
        else {
            continue;
        };
        nulls
            .insert(field.name().clone(), groups.iter().filter_map(|group| group.null_count_opt()).sum::<u64>().into());
        let (mut numbers, mut texts) = (Vec::new(), Vec::new());
        for group in groups {
            match group {
                Statistics::Int32(s) => {
                    numbers.extend([s.min_opt(), s.max_opt()].into_iter().flatten().map(|n| i64::from(*n)))
                }
                Statistics::Int64(s) => numbers.extend([s.min_opt(), s.max_opt()].into_iter().flatten()),
                Statistics::ByteArray(s) => {
                    texts.extend([s.min_opt(), s.max_opt()].into_iter().flatten().map(|text| text.data()))
                }
                _ => {}
            }
        }
        let bound = |number: Option<&i64>, text: Option<&&[u8]>, round_up: i64| -> Option<Value> {
            Some(match field.data_type() {
                DataType::Utf8 => std::str::from_utf8(text?).ok()?.into(),
                DataType::Int32 | DataType::Int64 => (*number?).into(),
                DataType::Date32 => date_of(*number? as i32).to_string().into(),
                DataType::Timestamp(..) => {
                    format!("{:.3}", jiff::Timestamp::from_millisecond((number? + round_up).div_euclid(1000)).ok()?)
                        .into()
                }
                _ => return None,
            })
        };
        if let (Some(low), Some(high)) =
            (bound(numbers.iter().min(), texts.iter().min(), 0), bound(numbers.iter().max(), texts.iter().max(), 999))
        {
            least.insert(field.name().clone(), low);
            most.insert(field.name().clone(), high);
        }
    }
    json!({ "numRecords": file.file_metadata().num_rows(), "minValues": least, "maxValues": most, "nullCount": nulls })
        .to_string()
}

/// The time now, and the time by the slowest clock that this process has seen here. By the second, no file of ours
/// looks older than it is, whichever way the clock has jumped since it was named.
pub fn clocks() -> (i64, i64) {
    static START: LazyLock<Instant> = LazyLock::new(Instant::now);
    static EARLIEST_START: AtomicI64 = AtomicI64::new(i64::MAX);
    let (running, now) = (START.elapsed().as_micros() as i64, now_micros());
    (now, EARLIEST_START.fetch_min(now - running, Ordering::SeqCst).min(now - running) + running)
}
