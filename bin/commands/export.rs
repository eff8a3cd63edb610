//! `export`.

use std::path::PathBuf;

use anyhow::{Context, Result};
use sidelight::internal::{Settings, open_checked};
use sidelight_feed::export::{self, export};

use crate::terminal::{count, progress_bar, say, stop_signal, warn_if_stale};

#[derive(Clone, Copy, clap::ValueEnum)]
enum Format {
    Parquet,
    Csv,
    Jsonl,
}

#[derive(clap::Args)]
pub struct Args {
    /// The folder for the tables and manifest.json
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
    /// The tables' format
    #[arg(long, value_enum, default_value = "parquet")]
    format: Format,
}

pub fn run(args: Args, settings: &Settings) -> Result<()> {
    let (index, stop) = (open_checked(settings)?, stop_signal()?);
    warn_if_stale(index.status().stale.as_ref());
    let totals = index.totals();
    let bar = progress_bar("rows", totals.dids + totals.operations + totals.anchors);
    let format = match args.format {
        Format::Parquet => export::Format::Parquet,
        Format::Csv => export::Format::Csv,
        Format::Jsonl => export::Format::Jsonl,
    };
    let on_row = move || {
        bar.inc(1);
        !stop.is_cancelled()
    };
    let manifest = export(&index, &args.out, format, on_row)
        .with_context(|| format!("exporting to {}", args.out.display()))?;
    for (table, rows) in &manifest.rows {
        say!("{table:<15} {}", count(*rows, "row"));
    }
    say!(
        "The tables in {} match the feed of index {} up to event {}.",
        args.out.display(),
        manifest.index_id,
        manifest.seq
    );
    Ok(())
}
