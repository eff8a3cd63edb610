//! The `sidelight` command.

mod cli;
mod commands;
mod log;
mod service;
mod terminal;
mod user;

use std::io::ErrorKind;
use std::process::ExitCode;

use clap::Parser;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    let cli = cli::Cli::parse();
    // Connections and the store's files together can pass the usual soft limit of 1,024.
    let Rlimit { maximum, .. } = getrlimit(Resource::Nofile);
    _ = setrlimit(
        Resource::Nofile,
        Rlimit {
            current: maximum,
            maximum,
        },
    );

    match cli.run() {
        Ok(code) => code,
        // Whoever was reading has had enough, as `head` does.
        Err(error)
            if error
                .downcast_ref::<std::io::Error>()
                .is_some_and(|error| error.kind() == ErrorKind::BrokenPipe) =>
        {
            ExitCode::SUCCESS
        }
        Err(error) => {
            log::failure(&format!("{error:#}"));
            ExitCode::FAILURE
        }
    }
}
