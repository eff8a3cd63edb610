//! A web server on loopback for a folder of files, whose answers a test can replace.

use std::collections::HashMap;
use std::fs;
use std::io::{self, BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::thread;

use tempfile::TempDir;

/// By the start of a path: the status, with any headers on the next lines, and the body.
type Answers = Mutex<HashMap<String, (String, String)>>;

pub struct WebSite {
    pub domain: String,
    root: TempDir,
    answers: Arc<Answers>,
}

impl WebSite {
    pub fn start() -> WebSite {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let site = WebSite {
            domain: listener.local_addr().unwrap().to_string(),
            root: tempfile::tempdir().unwrap(),
            answers: Arc::default(),
        };
        let (root, answers) = (site.root.path().to_owned(), site.answers.clone());
        thread::spawn(move || {
            for client in listener.incoming().flatten() {
                _ = serve(client, &root, &answers);
            }
        });
        site
    }

    pub fn root(&self) -> &str {
        self.root.path().to_str().unwrap()
    }

    /// Where a file under `/.well-known/` is kept.
    pub fn well_known(&self, name: &str) -> PathBuf {
        self.root.path().join(".well-known").join(name)
    }

    /// Answers every path that begins so. With an empty status it hangs up.
    pub fn answer(&self, path: &str, status: &str, body: impl ToString) {
        let answer = (status.to_owned(), body.to_string());
        self.answers.lock().unwrap().insert(path.into(), answer);
    }

    pub fn go_down(&self) {
        self.answer("/", "", "");
    }
}

fn serve(mut client: TcpStream, root: &Path, answers: &Answers) -> io::Result<()> {
    let head: Vec<String> = BufReader::new(&client)
        .lines()
        .map_while(Result::ok)
        .take_while(|line| !line.is_empty())
        .collect();
    let Some(path) = head.first().and_then(|line| line.split(' ').nth(1)) else {
        return Ok(());
    };
    let answers = answers.lock().unwrap();
    let replaced = answers.iter().filter(|(start, _)| path.starts_with(*start));
    let (status, body) = match replaced.max_by_key(|(start, _)| start.len()) {
        Some((_, (status, _))) if status.is_empty() => return Ok(()),
        Some((_, (status, body))) => (status.as_str(), body.clone().into_bytes()),
        None => match fs::read(root.join(&path[1..])) {
            Ok(bytes) => ("200 OK", bytes),
            Err(_) => ("404 Not Found", Vec::new()),
        },
    };
    let length = body.len();
    write!(
        client,
        "HTTP/1.1 {status}\r\nContent-Length: {length}\r\nConnection: close\r\n\r\n"
    )?;
    client.write_all(&body)
}
