use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IndexedRandom};
use tidecache_api::{record, reply::Packer, slot::slot_of};
use tidecache_protocols::resp::Value;
use tidecache_store::{Config, EvictionKind, IndexKind, Store, Time};

use super::*;

const WORDS: &str = "0 1 2 -1 -2 300 a b (1 [a - + inf -inf 1e308 9223372036854775807 -9223372036854775808 #2 \
                     u8 i64 GET SET INCRBY OVERFLOW SAT BIT NX GT INCR LIMIT BYSCORE BYLEX REV WITHSCORES \
                     WITHVALUES COUNT MATCH RANK MAXLEN BEFORE USAGE ENCODING";

#[test]
fn any_command_with_any_words_gets_one_whole_reply_and_all_its_memory_comes_back() {
    let config = Config {
        capacity_bytes: 8 << 20,
        index: IndexKind::ExtendibleHash,
        eviction: EvictionKind::S3Fifo,
        seed: 1,
    };
    let store = Store::with_one_shard(config);
    let mut rng = StdRng::seed_from_u64(1);
    let long = "x".repeat(5000);
    let choices = Vec::from_iter(WORDS.split(' ').chain(["", &long]));
    let keys = Vec::from_iter((0..12).map(|n| [n]));
    let verbs = (0..).map_while(Verb::numbered).count() as u16;
    let mut successes = 0;
    for _ in 0..300_000 {
        let mut words = Vec::new();
        (0..rng.random_range(0..6))
            .for_each(|_| words::push(&mut words, choices.choose(&mut rng).unwrap().as_bytes()));
        let request = Request {
            verb: rng.random_range(0..=verbs),
            is_read: false,
            resp3: false,
            words: &words,
        };
        let name = keys.choose(&mut rng).unwrap();
        let mut slot = store.lock(slot_of(name));
        let mut key = slot.key(name, Time(1));
        let mut packed = Vec::new();
        run(&mut key, request, &mut Packer::new(&mut packed));
        if let Ok(Reply::Resp(mut reply)) = record::next(&mut &packed[..]) {
            let value = Value::take(&mut reply);
            assert!(value.is_some() && reply.is_empty(), "{request:?}");
            successes += u32::from(!matches!(value, Some(Value::Error(_))));
        }
        if rng.random_ratio(1, 500) {
            key.remove();
        }
    }
    assert!(successes > 5000, "{successes}");
    keys.iter().for_each(|name| store.lock(slot_of(name)).key(name, Time(1)).remove());
    assert_eq!(store.stats().entry_bytes, 0);
}
