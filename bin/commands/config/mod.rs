//! `config show` and `config import-ion`.

mod import_ion;
mod ion_network;

use std::path::PathBuf;

use anyhow::Result;
use serde_json::{Map, json};
use sidelight::internal::{Found, SYSTEM_CONFIG, Settings, Shown, shown_settings};

use crate::log;
use crate::terminal::say;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Print the settings in force and where each comes from, with secrets hidden
    Show {
        /// Print one JSON object
        #[arg(long)]
        json: bool,
    },
    /// Turn ION's config and versioning files into a sidelight config, and list what is dropped
    ImportIon {
        /// ION's core config, its Bitcoin config and their versioning files, in any order
        #[arg(required = true, value_name = "FILE")]
        files: Vec<PathBuf>,
        /// Write it to this new file, private to you [default: standard output]
        #[arg(long, value_name = "FILE")]
        out: Option<PathBuf>,
    },
}

pub fn run(command: Command, configured: Result<(Settings, Found)>) -> Result<()> {
    match command {
        Command::Show { json } => {
            let (settings, found) = configured?;
            show(&settings, &found, json)
        }
        Command::ImportIon { files, out } => {
            let (in_force, fault) = match configured {
                Ok((settings, found)) => {
                    let denied = found.passed_over.filter(|_| found.is_system_config_denied);
                    (
                        shown_settings(&found.config, &settings),
                        denied.map(|why| format!("{SYSTEM_CONFIG}: {why}")),
                    )
                }
                Err(error) => (Vec::new(), Some(format!("{error:#}"))),
            };
            if let Some(fault) = fault {
                log::warning(&format!(
                    "data_dir and max_staleness are not taken from the settings in force, so check both in the result ({fault})"
                ));
            }
            import_ion::run(&files, out, &in_force)
        }
    }
}

fn show(settings: &Settings, found: &Found, as_json: bool) -> Result<()> {
    found
        .warnings
        .iter()
        .for_each(|warning| log::warning(warning));
    let shown = shown_settings(&found.config, settings);
    let file = found.file.as_ref().map(|file| file.display().to_string());
    if as_json {
        let entry = |Shown { key, value, origin }| {
            (key.to_owned(), json!({"value": value, "origin": origin}))
        };
        let settings: Map<_, _> = shown.into_iter().map(entry).collect();
        say!("{}", json!({"file": file, "settings": settings}));
        return Ok(());
    }
    say!("# config file: {}", file.as_deref().unwrap_or("none"));
    if let Some(why) = &found.passed_over {
        say!("# {SYSTEM_CONFIG} is not used: {why}");
    }
    for Shown { key, value, origin } in shown {
        match (value.is_null(), &*origin) {
            (true, "default") => say!("# {key} is not set"),
            (true, _) => say!("# {key} has no effect, though given by {origin}"),
            (false, _) => say!("{:<55} # {origin}", format!("{key} = {value}")),
        }
    }
    Ok(())
}
