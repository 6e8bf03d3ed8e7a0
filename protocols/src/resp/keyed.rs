//! The commands on keys. Each checks all its arguments before it plans anything.

use tidecache_api::{
    command::{Action, Concat, Condition, ExpireIf, Expiry, Put, Read, Request},
    events::MAX_PUBLISHED_BYTES,
    scratch,
    slot::{Slot, slot_of},
    words,
};

use super::{
    error::{Error, check_key, excerpt, integer},
    frame::Args,
    shape::{Shape, Tally},
    table::{Keys, Keyword, Route, Spec, Verb},
};
use crate::script::Plan;

/// How a time is given or asked for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Clock {
    pub unit_ms: i64,
    pub is_absolute: bool,
}

impl Clock {
    const SECONDS: Self = Self { unit_ms: 1000, is_absolute: false };
    const MILLISECONDS: Self = Self { unit_ms: 1, is_absolute: false };
    const UNIX_SECONDS: Self = Self { unit_ms: 1000, is_absolute: true };
    const UNIX_MILLISECONDS: Self = Self { unit_ms: 1, is_absolute: true };

    /// The expiry that `word` gives, which must be at least `least`.
    fn expiry(self, word: &[u8], least: i64, spec: &Spec) -> Result<Expiry, Error> {
        // Redis refuses a time that overflows once it adds the present; this allows for any
        // present.
        let most = if self.is_absolute { i64::MAX } else { i64::MAX - (1 << 42) };
        let ms = Some(integer(word)?)
            .filter(|&time| time >= least)
            .and_then(|time| time.checked_mul(self.unit_ms));
        let ms = ms.filter(|&ms| ms <= most).ok_or_else(|| {
            Error::saying(format_args!("invalid expire time in '{}' command", spec.name))
        })?;
        Ok(if self.is_absolute || ms < 0 {
            Expiry::AtMs(ms.max(0) as u64)
        } else {
            Expiry::AfterMs(ms as u64)
        })
    }
}

#[inline]
pub fn plan(spec: &Spec, args: Args, resp3: bool, plan: &mut Plan<Shape>) -> Result<(), Error> {
    let put = |value, expiry, condition| Put { value, expiry, condition, flags: 0 };
    let set_for = |clock: Clock| {
        Ok(Action::Put(put(args.at(3), clock.expiry(args.at(2), 1, spec)?, Condition::Always)))
    };
    let (action, shape) = match spec.verb {
        Verb::Get => (Action::Fetch, Shape::Value),
        Verb::Set if args.len() == 3 => {
            (Action::Put(put(args.at(2), Expiry::Never, Condition::Always)), Shape::Ok)
        }
        Verb::Set => {
            let options = Options::read(args, 3, spec)?;
            let put = put(args.at(2), options.expiry(Expiry::Never, spec)?, options.condition);
            if options.get {
                (Action::Swap(put), Shape::Value)
            } else {
                (Action::Put(put), Shape::Ok)
            }
        }
        Verb::SetNx => {
            (Action::Put(put(args.at(2), Expiry::Never, Condition::Absent)), Shape::Flag)
        }
        Verb::SetEx => (set_for(Clock::SECONDS)?, Shape::Ok),
        Verb::PSetEx => (set_for(Clock::MILLISECONDS)?, Shape::Ok),
        Verb::GetSet => {
            (Action::Swap(put(args.at(2), Expiry::Never, Condition::Always)), Shape::Value)
        }
        Verb::GetDel => (Action::Take, Shape::Value),
        Verb::GetEx => match Options::read(args, 2, spec)?.expiry(Expiry::Keep, spec) {
            Ok(expiry) => (
                Action::Read(Read { with_value: true, is_use: true, expiry, claim: None }),
                Shape::Value,
            ),
            Err(error) => {
                plan.run_with(
                    args.at(1),
                    Action::Read(Read::PEEK),
                    Shape::ErrorIfFound,
                    error.0.as_bytes(),
                );
                return Ok(());
            }
        },
        Verb::Expire => (expire(args, Clock::SECONDS, spec)?, Shape::Flag),
        Verb::PExpire => (expire(args, Clock::MILLISECONDS, spec)?, Shape::Flag),
        Verb::ExpireAt => (expire(args, Clock::UNIX_SECONDS, spec)?, Shape::Flag),
        Verb::PExpireAt => (expire(args, Clock::UNIX_MILLISECONDS, spec)?, Shape::Flag),
        Verb::Persist => (
            Action::Expire(Expiry::Never, ExpireIf { has_one: true, ..ExpireIf::default() }),
            Shape::Flag,
        ),
        Verb::Ttl => (Action::Read(Read::PEEK), Shape::Expiry(Clock::SECONDS)),
        Verb::PTtl => (Action::Read(Read::PEEK), Shape::Expiry(Clock::MILLISECONDS)),
        Verb::ExpireTime => (Action::Read(Read::PEEK), Shape::Expiry(Clock::UNIX_SECONDS)),
        Verb::PExpireTime => (Action::Read(Read::PEEK), Shape::Expiry(Clock::UNIX_MILLISECONDS)),
        Verb::Incr => (Action::Add(1), Shape::Number),
        Verb::Decr => (Action::Add(-1), Shape::Number),
        Verb::IncrBy => (Action::Add(integer(args.at(2))?), Shape::Number),
        Verb::DecrBy => {
            let step = integer(args.at(2))?
                .checked_neg()
                .ok_or(Error::fixed("ERR decrement would overflow"))?;
            (Action::Add(step), Shape::Number)
        }
        Verb::IncrByFloat => {
            (Action::AddDecimal(str::from_utf8(args.at(2)).unwrap_or_default()), Shape::Value)
        }
        Verb::Append => (
            Action::Concat(Concat {
                bytes: args.at(2),
                in_front: false,
                condition: Condition::Always,
            }),
            Shape::Number,
        ),
        Verb::StrLen => (Action::Read(Read::PEEK), Shape::Number),
        Verb::Type => (Action::Read(Read::PEEK), Shape::Type),
        Verb::Publish | Verb::SPublish => return publish(spec, args, slot_of(args.at(1)), plan),
        _ if spec.route == Route::Request => return plan_request(spec, args, resp3, plan),
        _ => return plan_for_many_keys(spec, args, plan),
    };
    plan.run(args.at(1), action, shape);
    Ok(())
}

/// The command, with these of its words, for a cohort or a transaction to read.
#[inline]
pub fn with_request<'w, T>(
    spec: &Spec,
    words: impl Iterator<Item = &'w [u8]>,
    resp3: bool,
    send: impl FnOnce(Request) -> T,
) -> T {
    scratch::with(|packed| {
        words.for_each(|word| words::push(packed, word));
        send(Request { verb: spec.verb as u16, is_read: spec.is_read, resp3, words: packed })
    })
}

fn plan_request(spec: &Spec, args: Args, resp3: bool, plan: &mut Plan<Shape>) -> Result<(), Error> {
    let key_place = 1 + usize::from(spec.keys == Keys::Second);
    if args.len() <= key_place {
        return Err(Error::unknown_subcommand(args));
    }
    let words = args.from(1).take(key_place - 1).chain(args.from(key_place + 1));
    with_request(spec, words, resp3, |request| {
        plan.run(args.at(key_place), Action::Request(request), Shape::Resp)
    });
    Ok(())
}

/// The owner of `slot` is to send the message.
pub fn publish(spec: &Spec, args: Args, slot: Slot, plan: &mut Plan<Shape>) -> Result<(), Error> {
    let message = args.at(2);
    check_key(args.at(1))?;
    if message.len() > MAX_PUBLISHED_BYTES {
        return Err(Error::saying(format_args!(
            "a message has a limit of {MAX_PUBLISHED_BYTES} bytes"
        )));
    }
    let is_sharded = spec.verb == Verb::SPublish;
    plan.run(args.at(1), Action::Publish { message, is_sharded, slot }, Shape::Number);
    Ok(())
}

fn plan_for_many_keys(spec: &Spec, args: Args, plan: &mut Plan<Shape>) -> Result<(), Error> {
    if spec.verb == Verb::MGet {
        let keys = args.len() as u32 - 1;
        args.from(1).for_each(|key| plan.run(key, Action::Fetch, Shape::Element { keys }));
        return Ok(());
    }
    let (step, total) =
        if spec.verb == Verb::MSet { (2, Tally::EndWithOk) } else { (1, Tally::EndWithCount) };
    if !(args.len() - 1).is_multiple_of(step) {
        return Err(Error::arity(spec.name));
    }
    for place in (1..args.len()).step_by(step) {
        let action = match spec.verb {
            Verb::MSet => Action::Put(Put { value: args.at(place + 1), ..Put::default() }),
            Verb::Del | Verb::Unlink => Action::Delete(Condition::Always),
            _ => Action::Read(Read { is_use: spec.verb == Verb::Touch, ..Read::PEEK }),
        };
        plan.run(
            args.at(place),
            action,
            Shape::Tally(if place + step < args.len() { Tally::More } else { total }),
        );
    }
    Ok(())
}

/// The options of `SET` and `GETEX`.
struct Options<'a> {
    condition: Condition,
    get: bool,
    time: Option<Time<'a>>,
}

#[derive(Clone, Copy)]
enum Time<'a> {
    Given(Clock, &'a [u8]),
    /// `KEEPTTL` or `PERSIST`.
    Fixed(Expiry),
}

impl<'a> Options<'a> {
    fn read(args: Args<'a>, from: usize, spec: &Spec) -> Result<Self, Error> {
        let is_set = spec.verb == Verb::Set;
        let mut options = Self { condition: Condition::Always, get: false, time: None };
        let mut words = args.from(from);
        while let Some(word) = words.next() {
            let mut given =
                |clock| words.next().map(|word| Time::Given(clock, word)).ok_or(Error::SYNTAX);
            match Keyword::of(word).as_str() {
                "nx" if is_set && options.condition != Condition::Present => {
                    options.condition = Condition::Absent
                }
                "xx" if is_set && options.condition != Condition::Absent => {
                    options.condition = Condition::Present
                }
                "get" if is_set => options.get = true,
                "keepttl" if is_set => options.set_time(Time::Fixed(Expiry::Keep))?,
                "persist" if !is_set => options.set_time(Time::Fixed(Expiry::Never))?,
                "ex" => options.set_time(given(Clock::SECONDS)?)?,
                "px" => options.set_time(given(Clock::MILLISECONDS)?)?,
                "exat" => options.set_time(given(Clock::UNIX_SECONDS)?)?,
                "pxat" => options.set_time(given(Clock::UNIX_MILLISECONDS)?)?,
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(options)
    }

    /// An option may be repeated, but not mixed with another kind.
    fn set_time(&mut self, time: Time<'a>) -> Result<(), Error> {
        match (self.time.replace(time), time) {
            (None, _) | (Some(Time::Fixed(_)), Time::Fixed(_)) => Ok(()),
            (Some(Time::Given(earlier, _)), Time::Given(clock, _)) if earlier == clock => Ok(()),
            _ => Err(Error::SYNTAX),
        }
    }

    fn expiry(&self, default: Expiry, spec: &Spec) -> Result<Expiry, Error> {
        match self.time {
            None => Ok(default),
            Some(Time::Fixed(expiry)) => Ok(expiry),
            Some(Time::Given(clock, word)) => clock.expiry(word, 1, spec),
        }
    }
}

fn expire(args: Args, clock: Clock, spec: &Spec) -> Result<Action<'static>, Error> {
    let mut only_if = ExpireIf::default();
    for word in args.from(3) {
        *match Keyword::of(word).as_str() {
            "nx" => &mut only_if.has_none,
            "xx" => &mut only_if.has_one,
            "gt" => &mut only_if.is_later,
            "lt" => &mut only_if.is_earlier,
            _ => return Err(Error::saying(format_args!("Unsupported option {}", excerpt(word)))),
        } = true;
    }
    if only_if.has_none && (only_if.has_one || only_if.is_later || only_if.is_earlier) {
        return Err(Error::fixed(
            "ERR NX and XX, GT or LT options at the same time are not compatible",
        ));
    }
    if only_if.is_later && only_if.is_earlier {
        return Err(Error::fixed("ERR GT and LT options at the same time are not compatible"));
    }
    Ok(Action::Expire(clock.expiry(args.at(2), i64::MIN, spec)?, only_if))
}
