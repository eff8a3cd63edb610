use std::collections::BTreeMap;
use std::fs::{self, File};
use std::ops::Deref;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::Arc;

use serde_json::Value;
use sidelight_devnet::{Devnet, Electrum, Peer, Step};
use tempfile::{NamedTempFile, TempDir};

use super::{Client, eventually, until};

/// The binary, with nothing of the caller's environment. `TESTED_BINARY` names another build of it.
pub fn sidelight(home: &Path) -> Command {
    let mut command = Command::new(
        std::env::var_os("TESTED_BINARY").unwrap_or(env!("CARGO_BIN_EXE_sidelight").into()),
    );
    command
        .env_clear()
        .env("HOME", home)
        // The package may be installed here.
        .env("SIDELIGHT_CONFIG", "/dev/null")
        .current_dir(home)
        .stdin(Stdio::null());
    command
}

#[derive(Debug)]
pub struct Output {
    pub success: bool,
    pub out: String,
    pub err: String,
}

impl Output {
    pub fn of(command: &mut Command) -> Output {
        let output = command.output().unwrap();
        let [out, err] = [output.stdout, output.stderr]
            .map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
        assert!(!err.contains("panicked"), "{err}");
        Output {
            success: output.status.success(),
            out,
            err,
        }
    }

    #[track_caller]
    pub fn ok(self) -> String {
        assert!(self.success, "{}{}", self.out, self.err);
        self.out
    }

    #[track_caller]
    pub fn failure(self) -> String {
        assert!(!self.success, "it succeeded: {}", self.out);
        self.err
    }
}

/// A folder with a config file, in which a node can be started again and again.
pub struct Setup {
    folder: TempDir,
    settings: BTreeMap<String, String>,
}

impl Setup {
    pub fn new(devnet: &Devnet) -> Setup {
        let setup = Setup {
            folder: tempfile::tempdir().unwrap(),
            settings: devnet.settings().into_iter().collect(),
        };
        let quick = [
            ("bitcoin.poll_interval", "15ms"),
            ("ipfs.timeout", "20s"),
            ("ipfs.retry_after", "30ms"),
            ("ipfs.max_retry_after", "100ms"),
        ];
        let setup = setup
            .with("data_dir", "data")
            .with("listen", "127.0.0.1:0")
            .with("ipfs.api", &devnet.ipfs.url);
        quick
            .into_iter()
            .fold(setup, |setup, (key, value)| setup.with(key, value))
    }

    pub fn with(mut self, key: &str, value: impl ToString) -> Setup {
        self.settings.insert(key.to_owned(), value.to_string());
        self
    }

    pub fn without(mut self, key: &str) -> Setup {
        self.settings.remove(key);
        self
    }

    /// With these peers and servers in place of Bitcoin Core.
    pub fn on_peers(self, peers: &[&Arc<Peer>], servers: &[&Arc<Electrum>]) -> Setup {
        let peers: Vec<_> = peers.iter().map(|peer| peer.address.as_str()).collect();
        let servers: Vec<_> = servers.iter().map(|server| server.url.as_str()).collect();
        self.with("bitcoin.source", "peers")
            .with("bitcoin.password", "not Bitcoin Core's")
            .with("bitcoin.peers", peers.join(","))
            .with("bitcoin.electrum", servers.join(","))
    }

    /// With these nodes in place of Bitcoin Core and IPFS, and the default waits between tries.
    pub fn following(self, urls: &[&str]) -> Setup {
        let own = [
            "bitcoin.url",
            "bitcoin.user",
            "bitcoin.password",
            "ipfs.api",
            "ipfs.retry_after",
            "ipfs.max_retry_after",
        ];
        own.into_iter()
            .fold(self, Setup::without)
            .with("follow.nodes", urls.join(","))
    }

    /// With a funded key.
    pub fn with_writer(self, devnet: &Devnet) -> Setup {
        let key = Devnet::key("the node's writer");
        fs::write(self.path("writer.key"), key.to_wif()).unwrap();
        devnet.chain().pay(key.script(), 100_000_000);
        devnet.mine();
        self.with("writer.key_file", "writer.key")
            .with("writer.batch_timeout", "20ms")
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn config_file(&self) -> PathBuf {
        let text: String = self
            .settings
            .iter()
            .map(|(key, value)| format!("{key} = {}\n", Value::from(value.as_str())))
            .collect();
        if fs::read_to_string(self.path("sidelight.toml")).ok() != Some(text.clone()) {
            fs::write(self.path("sidelight.toml"), text).unwrap();
        }
        self.path("sidelight.toml")
    }

    pub fn command(&self, args: &[&str]) -> Command {
        let mut command = sidelight(self.folder.path());
        command.args(args).arg("--config").arg(self.config_file());
        command
    }

    pub fn cli(&self, args: &[&str]) -> Output {
        Output::of(&mut self.command(args))
    }

    pub fn start(&self) -> Running {
        Running::serving(self.command(&["run"]))
    }

    /// A node that has caught up.
    pub fn synced(&self, devnet: &Devnet) -> Running {
        let node = self.start();
        node.catch_up(devnet);
        node
    }
}

/// A process that is killed when this is dropped.
pub struct Running {
    pub child: Child,
    log: NamedTempFile,
    client: Client,
}

impl Running {
    pub fn spawn(mut command: Command) -> Running {
        let log = NamedTempFile::new().unwrap();
        let file = || File::options().append(true).open(log.path()).unwrap();
        Running {
            child: command.stdout(file()).stderr(file()).spawn().unwrap(),
            log,
            client: Client::new(""),
        }
    }

    /// Waits for the address that the process prints.
    pub fn serving(command: Command) -> Running {
        let mut running = Running::spawn(command);
        let url = eventually("the node to listen", || {
            let ended = running.child.try_wait().unwrap().is_some();
            let log = running.log();
            let after = log
                .split_once("serving http://")
                .or_else(|| log.split_once("explorer:  http://"));
            assert!(!ended || after.is_some(), "it ended:\n{log}");
            Some(format!("http://{}", after?.1.split_once(['\n', '/'])?.0))
        });
        running.client = Client::new(&url);
        running
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.address())
    }

    /// All that it has printed.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.log.path()).unwrap()).into_owned()
    }

    pub fn status(&self) -> Value {
        self.json("/status")
    }

    #[track_caller]
    pub fn reach(&self, hash: &str) {
        until(&format!("block {hash}"), || {
            let status = self.get("/status").json();
            status["synced"] == true && status["tip"]["hash"] == hash
        });
    }

    #[track_caller]
    pub fn catch_up(&self, devnet: &Devnet) {
        let hash = devnet.chain().tip_hash();
        self.reach(&hash.to_string());
    }

    /// Late files come with a retry, after the node is synced.
    #[track_caller]
    pub fn agree_with(&self, step: &Step) {
        self.reach(&step.hash);
        let mut tries = 0;
        until("ION's answers", || {
            tries += 1;
            let differing = self.disagreements(step);
            assert!(
                differing.is_empty() || tries < 300,
                "{}: {differing:#?}",
                step.name
            );
            differing.is_empty()
        });
    }

    #[track_caller]
    pub fn waits_because(&self, cause: &str) {
        until(cause, || {
            self.status()["waiting"]
                .as_str()
                .is_some_and(|why| why.contains(cause))
        });
        assert_eq!(self.status()["synced"], false);
    }

    /// Returns whether it ended well, and its log.
    pub fn ended(mut self) -> (bool, String) {
        let status = eventually("the process to end", || self.child.try_wait().unwrap());
        (status.success(), self.log())
    }

    pub fn signal(&self, signal: rustix::process::Signal) {
        rustix::process::kill_process(rustix::process::Pid::from_child(&self.child), signal)
            .unwrap();
    }

    #[track_caller]
    pub fn stop(self) -> String {
        self.signal(rustix::process::Signal::TERM);
        let (success, log) = self.ended();
        assert!(success, "{log}");
        log
    }

    /// A line of `/proc/PID/status`, in KiB.
    pub fn memory(&self, name: &str) -> u64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.child.id())).unwrap();
        status
            .lines()
            .find_map(|line| {
                line.strip_prefix(name)?
                    .split_whitespace()
                    .nth(1)?
                    .parse()
                    .ok()
            })
            .unwrap()
    }
}

impl Deref for Running {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.client
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        _ = self.child.kill();
        _ = self.child.wait();
        if std::thread::panicking() {
            eprintln!(
                "--- the process printed:\n{}",
                self.log()
                    .lines()
                    .rev()
                    .take(30)
                    .collect::<Vec<_>>()
                    .into_iter()
                    .rev()
                    .collect::<Vec<_>>()
                    .join("\n")
            );
        }
    }
}
