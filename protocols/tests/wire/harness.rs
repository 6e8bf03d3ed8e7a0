//! Drives a session with no server behind it. The fuzz targets use this too.

use std::sync::Arc;

use tidecache_api::{
    command::{Action, Command},
    record,
    reply::{Fault, Found, Item, Reply},
    ring::{Member, Ports, Ring},
    slot::SlotRange,
    tenant::TenantId,
};
use tidecache_protocols::{Facts, Host, Next, Session, SignIn};

#[derive(Debug, Clone, Copy)]
pub struct FakeHost {
    pub is_cohort: bool,
    /// The password is `c`, for any user. The tenant `t` has the password `p`.
    pub has_password: bool,
}

impl SignIn for FakeHost {
    fn is_required(&self) -> bool {
        self.has_password
    }

    fn is_possible(&self) -> bool {
        self.has_password
    }

    fn is_tenant(&self, user: &[u8]) -> bool {
        user == b"t"
    }

    fn identify(&self, _: Option<&[u8]>, password: &[u8]) -> Option<TenantId> {
        let known = [(b"c", TenantId::OWN), (b"p", TenantId::named("t"))];
        known
            .into_iter()
            .find(|known| self.has_password && known.0 == password)
            .map(|known| known.1)
    }
}

impl Host for FakeHost {
    fn cohort(&self) -> Option<u64> {
        self.is_cohort.then_some(1)
    }

    fn ring(&self) -> Arc<Ring> {
        let ports = Ports { resp: 6379, control: 7402, ..Ports::default() };
        let member = |n: u8| Member {
            name: n.to_string(),
            incarnation: n.into(),
            host: [127, 0, 0, n].into(),
            ports,
        };
        let whole = Ring::empty("id").reassigned(&[SlotRange::ALL], &member(1));
        Arc::new(whole.reassigned(&[SlotRange { first: 8192, last: 16383 }], &member(2)))
    }

    fn reads_through(&self) -> bool {
        false
    }

    fn max_value_bytes(&self) -> usize {
        1000
    }

    fn sign_in(&self) -> &impl SignIn {
        self
    }

    fn facts(&self, _: TenantId) -> Facts {
        Facts::default()
    }
}

#[derive(Debug, Default, PartialEq)]
pub struct Transcript {
    pub output: Vec<u8>,
    pub commands: Vec<u8>,
    pub is_closed: bool,
}

/// Feeds `input` in pieces of `piece` bytes. `answer` packs the reply to each command.
pub fn converse<S: Session>(
    input: &[u8],
    piece: usize,
    host: &FakeHost,
    mut answer: impl FnMut(&Command, &mut Vec<u8>),
) -> Transcript {
    let mut session = S::new(1);
    let mut transcript = Transcript::default();
    let mut consumed = 0;
    let mut received = 0;
    loop {
        let mut replies = Vec::new();
        let parsed = session.parse(&input[consumed..received], host, &mut |command| {
            record::push(&mut transcript.commands, command);
            answer(command, &mut replies);
        });
        // The longest reply for its request is that to `COMMAND`, at some 12 KiB.
        assert!(
            session.held_bytes() <= 4096 + 4096 * received,
            "it allocates on the word of a length"
        );
        let mut replies = &replies[..];
        while let Ok(reply) = record::next(&mut replies) {
            session.render(&reply, host, &mut transcript.output);
        }
        session.finish(&mut transcript.output);
        consumed += parsed.consumed;
        match parsed.then {
            Next::Parse => {}
            Next::Read if received < input.len() => {
                received = input.len().min(received.saturating_add(piece))
            }
            end => return Transcript { is_closed: end == Next::Close, ..transcript },
        }
    }
}

/// Whatever the input and the replies, nothing panics, and how the input is cut does not matter.
pub fn check_any_input<S: Session>(input: &[u8], piece: usize, host: FakeHost) {
    let run = |piece| {
        let mut count = input.len();
        converse::<S>(input, piece, &host, |command, out| {
            count += 1;
            any_reply(count, command, out);
        })
    };
    assert_eq!(run(piece), run(usize::MAX));
}

fn any_reply(number: usize, command: &Command, out: &mut Vec<u8>) {
    let item = Item {
        value: b"v\r\n",
        version: u64::MAX,
        expires_at_ms: (number % 3) as u64 * 5000,
        flags: 7,
        marks: number as u8,
    };
    let mut many = Vec::new();
    if let Action::Atomic { mut commands, .. } = command.action {
        for inner in 0.. {
            let Ok(command) = record::next(&mut commands) else { break };
            any_reply(number + inner, &command, &mut many);
        }
    }
    let replies = [
        Reply::Hit(item),
        Reply::Miss,
        Reply::Stored { version: 1, expires_at_ms: 0 },
        Reply::Done,
        Reply::Unmet { version: (number % 2) as u64 },
        Reply::Found(Found { item, length: 3, previous_expiry_ms: 1, now_ms: 7000, won: true }),
        Reply::Number(i64::MIN),
        Reply::Walked { next: None, count: 1, keys: b"\x01\0\0\0k" },
        Reply::Moved(9000),
        Reply::Failed(Fault::NoRoom, "two\r\nlines"),
        Reply::Many(&many),
    ];
    // Where a transaction's `MOVED` shows depends on what has been sent by then, so it gets none.
    let is_atomic = matches!(command.action, Action::Atomic { .. });
    record::push(out, &replies[if is_atomic { 9 + number % 2 } else { number % 11 }]);
}
