//! `compare`: holds this node's answers against a running ION node's.

mod answer;

use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use futures::{StreamExt, stream};
use serde_json::{Value, json};
use sidelight::internal::{Settings, http_client, open_beside};
use sidelight_index::Index;
use sidelight_protocol::{Did, Suffix, typed};
use sidelight_resolver::{Resolved, When, ion_error, ion_result, look_up};
use url::Url;

use self::answer::{Answer, MAX_BYTES};
use crate::terminal::{count, progress_bar, say, warn_if_stale};

const AT_ONCE: usize = 4;
const TIMEOUT: Duration = Duration::from_secs(60);
/// It gives up after this many failures in a row.
const MAX_FAILURES: usize = 20;
const PAUSE_BEFORE_RETRY: Duration = Duration::from_secs(1);

#[derive(clap::Args)]
pub struct Args {
    /// The ION node, such as http://127.0.0.1:3000
    url: String,
    /// The DIDs to compare [default: a random sample of those that any batch names]
    dids: Vec<String>,
    /// The size of the sample
    #[arg(long, value_name = "COUNT", default_value_t = 1000, conflicts_with = "dids", value_parser = clap::value_parser!(u32).range(1..))]
    sample: u32,
    /// Compare every DID that any batch names
    #[arg(long, conflicts_with_all = ["dids", "sample"])]
    all: bool,
    /// Print JSON Lines: both answers for each DID that is not the same, and then the totals
    #[arg(long)]
    json: bool,
}

enum Outcome {
    Same,
    Differs {
        how: String,
        ours: Answer,
        theirs: Answer,
    },
    /// ION gave no verdict, for this reason.
    Unanswered(String),
}

struct Comparison {
    index: Index,
    http: reqwest::Client,
    /// It ends in `/identifiers/`.
    route: Url,
}

fn route(text: &str) -> Option<Url> {
    let text = typed::pasted(text);
    let scheme = if text.contains("://") { "" } else { "http://" };
    let mut url = Url::parse(&format!("{scheme}{text}")).ok()?;
    let base = url
        .path()
        .trim_end_matches('/')
        .trim_end_matches("/identifiers")
        .to_owned();
    url.set_path(&format!("{base}/identifiers/"));
    ["http", "https"].contains(&url.scheme()).then_some(url)
}

impl Comparison {
    fn ours(&self, text: &str) -> Result<Answer> {
        let did = Did::parse(text, &self.index.network().method)
            .map_err(|error| anyhow!("{text}: {error}"))?;
        let (lookup, _) = look_up(&self.index, did.suffix, When::Now)?;
        let answer = match Resolved::new(did, When::Now, lookup) {
            Ok(resolved) => ion_result(&resolved, None),
            Err(error) => ion_error(&error, None),
        };
        Ok(Answer {
            status: answer.status,
            body: answer.body,
        })
    }

    async fn theirs(&self, did: &str) -> Result<Answer> {
        let mut url = self.route.clone();
        url.set_path(&format!("{}{did}", self.route.path()));
        let request = self.http.get(url).timeout(TIMEOUT).send();
        let mut response = request.await.map_err(reqwest::Error::without_url)?;
        let mut body = Vec::new();
        while let Some(chunk) = response
            .chunk()
            .await
            .map_err(reqwest::Error::without_url)?
        {
            ensure!(
                body.len() + chunk.len() <= MAX_BYTES,
                "its answer does not end"
            );
            body.extend_from_slice(&chunk);
        }
        let answer = Answer {
            status: response.status().as_u16(),
            body: String::from_utf8_lossy(&body).into_owned(),
        };
        ensure!(answer.is_verdict(), answer.words());
        Ok(answer)
    }

    /// Both listen on port 3000 by default.
    async fn is_with_itself(&self) -> bool {
        let status = async {
            let request = self.http.get(self.route.join("../status").ok()?);
            request
                .timeout(TIMEOUT)
                .send()
                .await
                .ok()?
                .json::<Value>()
                .await
                .ok()
        };
        status
            .await
            .is_some_and(|status| status["indexId"] == self.index.id())
    }

    async fn once(&self, did: &str) -> Result<Outcome> {
        let ours = self.ours(did)?;
        Ok(match self.theirs(did).await {
            Err(error) => Outcome::Unanswered(format!("{error:#}")),
            Ok(theirs) => match ours.difference_from(&theirs) {
                None => Outcome::Same,
                Some(how) => Outcome::Differs { how, ours, theirs },
            },
        })
    }

    /// Asks twice before it reports anything, since a block may have come or a request failed.
    async fn of(&self, did: &str) -> Result<Outcome> {
        match self.once(did).await? {
            Outcome::Same => return Ok(Outcome::Same),
            Outcome::Unanswered(_) => tokio::time::sleep(PAUSE_BEFORE_RETRY).await,
            Outcome::Differs { .. } => self.index.catch_up()?,
        }
        self.once(did).await
    }

    /// Every DID that an operation names, whether it resolves or not, from a random place on.
    /// Suffixes are hashes, so the first of them are a fair sample.
    fn named_dids(&self) -> impl Iterator<Item = Result<String>> {
        let start = Suffix(std::array::from_fn(|_| fastrand::u8(..)));
        let from = |mut after: Option<Suffix>| {
            std::iter::from_fn(move || {
                let next = self.index.view().next_named_did(after).transpose()?;
                after = next.as_ref().ok().copied().or(Some(Suffix([u8::MAX; 32])));
                Some(next)
            })
        };
        let before =
            from(None).take_while(move |next| !next.as_ref().is_ok_and(|suffix| *suffix > start));
        from(Some(start))
            .chain(before)
            .map(|suffix| Ok(self.index.network().did(suffix?)))
    }
}

pub async fn run(args: Args, settings: &Settings) -> Result<()> {
    let route =
        route(&args.url).context("the ION node must be a URL, such as http://127.0.0.1:3000")?;
    let comparison = &Comparison {
        index: open_beside(settings)?,
        http: http_client(settings, Some(&route), true)?,
        route,
    };
    ensure!(
        !comparison.is_with_itself().await,
        "that address is this very node, and not ION"
    );
    let totals = comparison.index.totals();
    warn_if_stale(comparison.index.status().stale.as_ref());
    let most = if args.all {
        usize::MAX
    } else {
        args.sample as usize
    };
    let dids: Box<dyn Iterator<Item = Result<String>>> = match args.dids.is_empty() {
        true => Box::new(comparison.named_dids().take(most)),
        false => Box::new(
            args.dids
                .iter()
                .map(|did| Ok(typed::pasted(did).to_owned())),
        ),
    };
    let bar = progress_bar("DIDs", totals.dids.min(most as u64));
    let compare = async |did: Result<String>| {
        let did = did?;
        comparison.of(&did).await.map(|outcome| (did, outcome))
    };
    let mut outcomes = std::pin::pin!(stream::iter(dids).map(compare).buffered(AT_ONCE));
    let (mut same, mut differing, mut unanswered, mut failures) = (0, 0, 0, 0);
    while let Some(outcome) = outcomes.next().await {
        let (did, outcome) = outcome?;
        bar.inc(1);
        bar.suspend(|| print(&did, &outcome, args.json))?;
        match outcome {
            Outcome::Same => (same, failures) = (same + 1, 0),
            Outcome::Differs { .. } => (differing, failures) = (differing + 1, 0),
            Outcome::Unanswered(_) => (unanswered, failures) = (unanswered + 1, failures + 1),
        }
        ensure!(
            failures < MAX_FAILURES,
            "it answered none of {MAX_FAILURES} requests in a row; is it an ION node of this network?"
        );
    }
    drop(bar);
    let compared = same + differing + unanswered;
    match args.json {
        true => say!(
            "{}",
            json!({"compared": compared, "same": same, "differing": differing, "unanswered": unanswered})
        ),
        false => say!(
            "Compared {}: {same} the same, {differing} different, {unanswered} unanswered.",
            count(compared, "DID")
        ),
    }
    ensure!(compared > 0, "the index has no DID yet; sync it first");
    if differing > 0 {
        bail!(
            "the answers differ. Check that both have synced, and see `sidelight explain DID`. This node has {} \
             waiting for a file, and ION may lack files too",
            count(totals.pending, "batch")
        );
    }
    ensure!(
        unanswered == 0,
        "ION gave no answer for some. If that is a 400 or 500 for a few DIDs, it has met an operation that it cannot read, and that sidelight skips"
    );
    Ok(())
}

fn print(did: &str, outcome: &Outcome, as_json: bool) -> Result<()> {
    match (outcome, as_json) {
        (Outcome::Same, _) => {}
        (Outcome::Differs { how, .. }, false) => say!("differs     {did}: {how}"),
        (Outcome::Unanswered(why), false) => say!("unanswered  {did}: {why}"),
        (Outcome::Differs { how, ours, theirs }, true) => {
            say!(
                "{}",
                json!({"did": did, "differs": how, "ours": ours.body, "theirs": theirs.body})
            );
        }
        (Outcome::Unanswered(why), true) => say!("{}", json!({"did": did, "unanswered": why})),
    }
    Ok(())
}
