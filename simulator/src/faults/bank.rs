//! Transactions between accounts in different slots, and the check of their total.
//!
//! A fault may cost an account its entry. A transfer that finds one missing opens them all afresh,
//! so whenever an audit finds every account, the total must be right.

use std::time::Duration;

use rand::RngExt;
use tidecache_api::{
    command::{Action, Command, Put},
    number, record,
    reply::Reply,
};
use tidecache_coordinator::transaction::{Ending, Next, Transaction};
use tidecache_frontend::Exchange;

use super::World;

const ACCOUNTS: [&[u8]; 4] = [b"a", b"b", b"c", b"d"];
const OPENING_BALANCE: i64 = 100;

/// One attempt at a transfer or an audit, on a coordinator.
pub struct Teller {
    transaction: Transaction,
    began_at: Duration,
    /// The accounts that it reads: two for a transfer, and all for an audit.
    accounts: Vec<&'static [u8]>,
    balances: Option<Vec<Option<i64>>>,
    /// The replies to the present round so far, packed.
    pub replies: Vec<u8>,
}

impl Teller {
    pub fn write(&self, exchange: &mut Exchange) {
        self.transaction.write(exchange);
    }

    fn is_audit(&self) -> bool {
        self.accounts.len() == ACCOUNTS.len()
    }

    /// Takes the balances, and makes the transfer.
    fn read_balances(&mut self) {
        let packed = self.transaction.take_replies();
        let mut replies = &packed[..];
        let balances =
            Vec::from_iter(self.accounts.iter().map(|_| match record::next(&mut replies) {
                Ok(Reply::Hit(item)) => number::integer(item.value),
                _ => None,
            }));
        let writes = match balances[..] {
            [Some(from), Some(to)] => {
                vec![(self.accounts[0], from - 7), (self.accounts[1], to + 7)]
            }
            [_, _] => ACCOUNTS.map(|key| (key, OPENING_BALANCE)).into(),
            _ => Vec::new(),
        };
        for (key, balance) in writes {
            let value = balance.to_string();
            self.transaction.push(&Command {
                key,
                action: Action::Put(Put { value: value.as_bytes(), ..Put::default() }),
            });
        }
        self.balances = Some(balances);
    }
}

impl World {
    pub(super) fn new_teller(&mut self) -> Teller {
        let first = self.random.random_range(0..ACCOUNTS.len());
        let count = if self.chance(50) { 2 } else { ACCOUNTS.len() };
        let accounts = Vec::from_iter(ACCOUNTS.into_iter().cycle().skip(first).take(count));
        let mut transaction = Transaction::new(self.random.random(), self.network.sent);
        accounts.iter().for_each(|key| transaction.push(&Command { key, action: Action::Get }));
        Teller { transaction, began_at: self.now, accounts, balances: None, replies: Vec::new() }
    }

    /// Takes the end of a round, and says whether another follows.
    pub(super) fn end_round(&mut self, teller: &mut Teller) -> bool {
        let elapsed = self.now - teller.began_at;
        match teller.transaction.receive(&std::mem::take(&mut teller.replies), elapsed) {
            Next::Send | Next::Wait => {}
            Next::Ran if teller.balances.is_none() => teller.read_balances(),
            Next::Ran => teller.transaction.end(Ending::Committed(Vec::new()), elapsed),
            Next::Ended(Ending::Committed(_)) if teller.is_audit() => {
                let total: Option<i64> = teller.balances.iter().flatten().copied().sum();
                self.outcome.counts.audits += u64::from(total.is_some());
                if total.is_some_and(|total| total != OPENING_BALANCE * ACCOUNTS.len() as i64) {
                    self.fail(format!("an audit saw half of a transaction: {:?}", teller.balances));
                }
                return false;
            }
            Next::Ended(_) => return false,
        }
        true
    }
}
