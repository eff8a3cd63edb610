//! What happens on the demo's network: a month of history, a short story, and then everyday
//! traffic.

use std::time::SystemTime;

use sidelight_devnet::{Anchoring, Controller, Devnet, add_service, public_key};
use sidelight_protocol::Request;
use sidelight_protocol::files::FileKind;

const HISTORY_DAYS: u32 = 30;
const BLOCKS_PER_DAY: u32 = 3;
const WRITERS: [&str; 5] = [
    "registry",
    "registry",
    "wallet maker",
    "university",
    "hobbyist",
];
const TYPES: [Option<&str>; 8] = [
    None,
    None,
    None,
    Some("0001"),
    Some("0003"),
    Some("0005"),
    Some("0005"),
    Some("0006"),
];
/// The crowd's DIDs that can still change. Older ones are left alone, so that the demo can run for
/// days.
const CROWD: usize = 500;
const LAST_CHAPTER: u32 = 11;

pub struct Story<'a> {
    devnet: &'a Devnet,
    random: fastrand::Rng,
    crowd: Vec<Controller>,
    /// A shop, a package, and one that arrives late.
    cast: [Controller; 3],
    late_file: String,
    chapter: u32,
}

fn now() -> u32 {
    SystemTime::UNIX_EPOCH
        .elapsed()
        .map_or(0, |since| since.as_secs() as u32)
}

fn with_key(id: &str, seed: &str) -> String {
    format!(
        r#"{{"action":"add-public-keys","publicKeys":[{}]}}"#,
        public_key(id, seed)
    )
}

impl<'a> Story<'a> {
    fn new(devnet: &'a Devnet, seed: u64, chapter: u32) -> Story<'a> {
        let cast = [
            ("shop", Some("0004")),
            ("package", Some("0005")),
            ("latecomer", None),
        ]
        .map(|(name, did_type)| Controller::with(name, did_type, &Controller::first_patch(name)));
        Story {
            devnet,
            random: fastrand::Rng::with_seed(seed),
            crowd: Vec::new(),
            cast,
            late_file: String::new(),
            chapter,
        }
    }

    /// Goes on with a network that has had its story. A new crowd takes the old one's place.
    pub fn resume(devnet: &'a Devnet) -> Story<'a> {
        let height = devnet.chain().height();
        Story::new(devnet, height.into(), LAST_CHAPTER - 1)
    }

    pub fn begin(devnet: &'a Devnet) -> Story<'a> {
        let mut story = Story::new(devnet, 7, 0);
        for block in (1..=HISTORY_DAYS * BLOCKS_PER_DAY).rev() {
            devnet.chain().time = now() - block * (86_400 / BLOCKS_PER_DAY);
            story.traffic(4 + (HISTORY_DAYS * BLOCKS_PER_DAY - block) as usize / 4);
            if block == 1 {
                story.anchor(story.cast[0].create());
            }
            devnet.mine();
        }
        story
    }

    pub fn protagonist(&self) -> String {
        self.cast[0].did()
    }

    fn anchor(&self, request: Request) {
        self.devnet.anchor(&[request], &Anchoring::default());
    }

    /// One batch of up to `most` operations by the crowd.
    fn traffic(&mut self, most: usize) {
        let (mut batch, mut touched) = (Vec::new(), Vec::new());
        for _ in 0..self.random.usize(1..=most) {
            let name = format!("site-{}", self.random.u32(..));
            let kind = if self.crowd.is_empty() {
                0
            } else {
                self.random.u32(..100)
            };
            let mut owner = match kind {
                0..55 => Controller::with(
                    &name,
                    TYPES[self.random.usize(..TYPES.len())],
                    &Controller::first_patch(&name),
                ),
                _ => self
                    .crowd
                    .swap_remove(self.random.usize(..self.crowd.len())),
            };
            batch.push(match kind {
                0..55 => owner.create(),
                55..80 => owner.update(&add_service(
                    "website",
                    &format!("https://{name}.example.com/"),
                )),
                80..88 => owner.update(&with_key("key-1", &name)),
                88..96 => owner.recover(&with_key("new-key", "new-key")),
                _ => owner.deactivate(),
            });
            touched.extend((kind < 96).then_some(owner));
        }
        self.crowd.extend(touched);
        self.crowd.drain(..self.crowd.len().saturating_sub(CROWD));
        let writer = Some(WRITERS[self.random.usize(..WRITERS.len())]);
        self.devnet.anchor(
            &batch,
            &Anchoring {
                writer,
                fee: Some(self.random.u64(4000..9000)),
                ..Anchoring::default()
            },
        );
    }

    /// Mines one block, and says what is special about it.
    pub fn next_block(&mut self) -> Option<String> {
        self.chapter += 1;
        self.devnet.chain().time = now();
        let news = self.chapter();
        // Once the story is told, empty blocks let the normalized fee fall again.
        if news.is_none() && self.random.u32(..3) == 0 {
            self.traffic(4);
        }
        self.devnet.mine();
        news
    }

    fn chapter(&mut self) -> Option<String> {
        let devnet = self.devnet;
        let [shop, package, latecomer] = &mut self.cast;
        let anchor = |request, how| devnet.anchor(&[request], &how);
        let (request, news) = match self.chapter {
            1 => (package.create(), format!("{} is created.", package.did())),
            2 => (
                shop.update(&add_service("store", "https://shop.example.com/")),
                format!("{} is updated with a new service.", shop.did()),
            ),
            3 => {
                let (txid, _) = anchor(
                    Controller::new("miser").create(),
                    Anchoring {
                        fee: Some(500),
                        ..Anchoring::default()
                    },
                );
                return Some(format!(
                    "A batch is underpaid, and rejected. Explain its transaction: {txid}"
                ));
            }
            4 => {
                let (_, batch) = anchor(
                    latecomer.create(),
                    Anchoring {
                        withhold: Some(FileKind::Chunk),
                        ..Anchoring::default()
                    },
                );
                self.late_file = batch.uri(FileKind::Chunk).to_owned();
                return Some(format!(
                    "{} is anchored, but a file is missing, so it is not found.",
                    latecomer.did()
                ));
            }
            5 => (
                shop.clone()
                    .update(&add_service("store", "https://thief.example.com/")),
                "A thief with the shop's update key changes its service.".to_owned(),
            ),
            6 => (
                shop.recover(
                    &[
                        with_key("key-2", "key-2"),
                        add_service("store", "https://shop.example.com/"),
                    ]
                    .join(","),
                ),
                format!("{} is recovered by its owner.", shop.did()),
            ),
            7 => {
                devnet.publish(&self.late_file);
                return Some(format!(
                    "The late file arrives, and {} resolves.",
                    latecomer.did()
                ));
            }
            8 => (
                package
                    .clone()
                    .update(&add_service("mirror", "https://mirror.example.com/")),
                format!("{} is updated.", package.did()),
            ),
            9 => {
                let mut chain = devnet.chain();
                chain.rewind(1);
                chain.mine_empty(1);
                return Some(
                    "A fork replaces the last block, and that update is undone.".to_owned(),
                );
            }
            10 => (
                package.deactivate(),
                format!("{} is deactivated.", package.did()),
            ),
            LAST_CHAPTER => {
                return Some("From here on, a crowd keeps the network busy.".to_owned());
            }
            _ => return None,
        };
        anchor(request, Anchoring::default());
        Some(news)
    }
}
