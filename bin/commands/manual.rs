//! Completions and manual pages, from the command line's own grammar.

use std::io::Write;
use std::path::Path;

use anyhow::Result;
use clap::Command;

pub fn completions(mut grammar: Command, shell: clap_complete::Shell) -> Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut grammar, "sidelight", &mut script);
    Ok(std::io::stdout().write_all(&script)?)
}

pub fn pages(grammar: Command, folder: &Path) -> Result<()> {
    std::fs::create_dir_all(folder)?;
    Ok(clap_mangen::generate_to(grammar, folder)?)
}
