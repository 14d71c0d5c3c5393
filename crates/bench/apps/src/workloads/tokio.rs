//! Values that many tasks build and one task keeps, so that most are freed by another thread.

use crate::input::Text;
use crate::{Checksum, Size};
use rustc_hash::FxHashMap;
use serde_json::Value;
use tokio::sync::mpsc;

const PRODUCERS: usize = 32;
const VALUES_EACH: usize = 2500;
/// A value replaces the cached one with the same id. Each producer has this many ids.
const IDS_EACH: usize = 400;
const QUEUE_LENGTH: usize = 1024;

pub fn run(size: Size) -> u64 {
    let runtime = tokio::runtime::Runtime::new().expect("cannot start the runtime");
    let (sender, receiver) = mpsc::channel(QUEUE_LENGTH);
    for producer in 0..PRODUCERS {
        runtime.spawn(produce(producer, size.of(VALUES_EACH), sender.clone()));
    }
    drop(sender);
    let (count, checksum) = runtime.block_on(runtime.spawn(cache(receiver))).expect("it panicked");
    assert_eq!(count, PRODUCERS * size.of(VALUES_EACH), "a producer failed");
    checksum
}

async fn produce(producer: usize, count: usize, sender: mpsc::Sender<Value>) {
    let mut text = Text::new(producer);
    for _ in 0..count {
        let id = producer * IDS_EACH + text.rng.usize(..IDS_EACH);
        let value = serde_json::from_str(text.fresh(|text| text.json_record(id)));
        sender.send(value.expect("the record is valid")).await.expect("the cache outlives us");
    }
}

/// Returns the number of values received, and a checksum of each as it left the cache.
async fn cache(mut receiver: mpsc::Receiver<Value>) -> (usize, u64) {
    let (mut cache, mut count, mut checksum) = (FxHashMap::default(), 0, Checksum::default());
    let mut retire = |value: Value| checksum.add((&value["text"], &value["user"]["name"]));
    while let Some(value) = receiver.recv().await {
        count += 1;
        if let Some(old) = cache.insert(value["id"].as_u64(), value) {
            retire(old);
        }
    }
    cache.into_values().for_each(retire);
    (count, checksum.0)
}
