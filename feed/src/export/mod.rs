//! Writes the index as tables, from one consistent view and in bounded memory.

mod parquet;
mod rows;
mod schema;
mod text;

use std::convert::Infallible;
use std::fs::{self, File};
use std::path::Path;

use serde::Serialize;
use sidelight_index::{Freshness, Index};
use sidelight_resolver::describe_stale;

use self::schema::{TABLES, Table};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Format {
    Parquet,
    Csv,
    Jsonl,
}

impl Format {
    fn extension(self) -> &'static str {
        match self {
            Format::Parquet => "parquet",
            Format::Csv => "csv",
            Format::Jsonl => "jsonl",
        }
    }
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Index(#[from] sidelight_index::Error),
    #[error(transparent)]
    Io(#[from] std::io::Error),
    #[error(transparent)]
    Parquet(#[from] ::parquet::errors::ParquetError),
    #[error("interrupted; no table was replaced")]
    Interrupted,
}

impl From<Infallible> for Error {
    fn from(never: Infallible) -> Error {
        match never {}
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Type {
    Text,
    Integer,
    Boolean,
    Time,
}

#[derive(Clone, Debug)]
enum Cell {
    Null,
    Text(String),
    /// Unix seconds, in a column of times.
    Integer(i64),
    Boolean(bool),
}

type Column = (&'static str, Type);

trait Sink {
    fn row(&mut self, cells: Vec<Cell>) -> Result<(), Error>;
    fn close(self: Box<Self>) -> Result<(), Error>;
}

/// Written last, as `manifest.json`. Following the feed from `cursor` continues from these tables.
#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Manifest {
    pub index_id: String,
    pub seq: u64,
    /// Empty if the feed is.
    pub cursor: String,
    pub height: Option<u32>,
    pub hash: Option<String>,
    /// Whether the node was current. If it was not, `stale` says why.
    pub current: bool,
    pub stale: Option<serde_json::Value>,
    /// Batches that lacked a file or a parent transaction.
    pub pending: u64,
    /// Those of them that lacked a parent transaction. They are in no table, and the DIDs that they
    /// name may be out of date.
    pub undecided: u64,
    pub format: Format,
    pub rows: std::collections::BTreeMap<&'static str, u64>,
}

/// `on_row` is called for each DID, operation and anchor; returning `false` stops the export.
pub fn export(
    index: &Index,
    out: &Path,
    format: Format,
    mut on_row: impl FnMut() -> bool,
) -> Result<Manifest, Error> {
    let (view, Freshness { stale, .. }) = index.view_with_freshness()?;
    let totals = view.totals()?;
    index.sync()?;
    fs::create_dir_all(out)?;
    let draft = tempfile::Builder::new()
        .prefix(".exporting.")
        .tempdir_in(out)?;
    let file_name = |name: &str| format!("{name}.{}", format.extension());

    let mut sinks = Vec::new();
    for (name, groups) in TABLES {
        let columns = groups.concat();
        let file = File::create(draft.path().join(file_name(name)))?;
        let sink: Box<dyn Sink> = match format {
            Format::Parquet => Box::new(parquet::Parquet::new(
                file,
                name,
                &columns,
                &index.id(),
                totals.events,
            )?),
            Format::Csv => Box::new(text::Csv::new(file, columns)?),
            Format::Jsonl => Box::new(text::JsonLines::new(file, columns)),
        };
        sinks.push((sink, 0));
    }
    rows::all(&view, &mut |table, cells| {
        let (sink, count) = &mut sinks[table as usize];
        *count += 1;
        let counts = matches!(table, Table::Dids | Table::Operations | Table::Anchors);
        if counts && !on_row() {
            Err(Error::Interrupted)
        } else {
            sink.row(cells)
        }
    })?;

    let mut manifest = Manifest {
        index_id: index.id(),
        seq: totals.events,
        cursor: view
            .last_cursor()?
            .map(|cursor| cursor.to_string())
            .unwrap_or_default(),
        height: totals.tip.map(|tip| tip.height.0),
        hash: totals.tip.map(|tip| tip.hash.to_string()),
        current: stale.is_none(),
        stale: stale.as_ref().map(describe_stale),
        pending: totals.pending,
        undecided: view.undecided_count(),
        format,
        rows: Default::default(),
    };
    for ((name, _), (sink, count)) in TABLES.into_iter().zip(sinks) {
        sink.close()?;
        manifest.rows.insert(name, count);
    }
    let text = serde_json::to_string_pretty(&manifest).map_err(std::io::Error::from)?;
    fs::write(draft.path().join("manifest.json"), text + "\n")?;
    for name in manifest
        .rows
        .keys()
        .map(|name| file_name(name))
        .chain(["manifest.json".to_owned()])
    {
        fs::rename(draft.path().join(&name), out.join(&name))?;
    }
    Ok(manifest)
}
