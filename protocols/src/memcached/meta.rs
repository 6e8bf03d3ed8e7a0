//! The meta commands.

use tidecache_api::command::{Action, Claim, Concat, Condition, Count, Expiry, Put, Read};

use super::{
    meta_flags::Flags,
    meta_reply::Meta,
    shape::Shape,
    words::{Request, Stop},
};
use crate::script::Plan;

/// Plans the command whose name is `m` and `letter`.
pub fn plan(letter: u8, request: &mut Request, plan: &mut Plan<Shape>) -> Result<(), Stop> {
    if letter == b'n' {
        plan.script.text().extend_from_slice(b"MN\r\n");
        return Ok(());
    }
    if !b"gsdae".contains(&letter) || request.words.0.is_empty() {
        return Err(Stop::UNKNOWN);
    }
    let key = request.words.next().ok_or(Stop::BAD_FORMAT)?;
    if letter == b's' {
        let length = request.words.next().ok_or(Stop::BAD_FORMAT)?;
        request.announce(length)?;
    }
    let flags = Flags::check(request.words)?;
    let (action, meta) = match letter {
        b'g' => (get(&flags)?, Meta::Get),
        b's' => set(&flags, request)?,
        b'd' => (delete(&flags)?, Meta::Delete),
        b'a' => (arithmetic(&flags)?, Meta::Arithmetic),
        _ => (Action::Read(Read::PEEK), Meta::Debug),
    };
    plan.run_with(&flags.key(key)?, action, Shape::Meta(meta), &[key, request.words.0].concat());
    Ok(())
}

fn condition(flags: &Flags) -> Result<Condition, Stop> {
    Ok(flags.number(b'C')?.map_or(Condition::Always, Condition::Version))
}

fn get(flags: &Flags) -> Result<Action<'static>, Stop> {
    Ok(Action::Read(Read {
        with_value: flags.has(b'v'),
        is_use: !flags.has(b'u'),
        expiry: flags.expiry(b'T')?.unwrap_or(Expiry::Keep),
        claim: Some(Claim { if_missing: flags.expiry(b'N')?, if_expiring: flags.expiry(b'R')? }),
    }))
}

fn set<'a>(flags: &Flags, request: &Request<'a>) -> Result<(Action<'a>, Meta), Stop> {
    let expiry = flags.expiry(b'T')?.unwrap_or(Expiry::Never);
    let client_flags = flags.number(b'F')?.unwrap_or(0);
    let mode = flags.token(b'M').unwrap_or(b"S");
    let condition = match (mode, condition(flags)?) {
        (b"E", _) => Condition::Absent,
        (b"R" | b"A" | b"P", Condition::Always) => Condition::Present,
        (b"S" | b"R" | b"A" | b"P", condition) => condition,
        _ => return Err(Stop::refused("CLIENT_ERROR invalid mode for ms M token")),
    };
    let value = request.data()?;
    let compares = matches!(condition, Condition::Version(_));
    let put = Put { value, expiry, condition, flags: client_flags };
    Ok(match mode {
        b"A" | b"P" => (
            Action::Concat(Concat { bytes: value, in_front: mode == b"P", condition }),
            Meta::Concat,
        ),
        _ if compares && flags.has(b'I') => (Action::PutOrStale(put), Meta::Swap),
        _ => (Action::Put(put), if compares { Meta::Swap } else { Meta::Store }),
    })
}

fn delete(flags: &Flags) -> Result<Action<'static>, Stop> {
    let condition = condition(flags)?;
    let expiry = flags.expiry(b'T')?.unwrap_or(Expiry::Keep);
    Ok(if flags.has(b'I') {
        Action::Invalidate(condition, expiry)
    } else {
        Action::Delete(condition)
    })
}

fn arithmetic(flags: &Flags) -> Result<Action<'static>, Stop> {
    let down = match flags.token(b'M').unwrap_or(b"I") {
        b"I" | b"+" => false,
        b"D" | b"-" => true,
        _ => return Err(Stop::refused("CLIENT_ERROR invalid mode for ma M token")),
    };
    counter(flags, down).map_err(|_| Stop::refused("CLIENT_ERROR invalid or duplicate flag"))
}

fn counter(flags: &Flags, down: bool) -> Result<Action<'static>, Stop> {
    let start = flags.number(b'J')?.unwrap_or(0);
    let expiry = flags.expiry(b'T')?;
    Ok(Action::Count(Count {
        step: flags.number(b'D')?.unwrap_or(1),
        down,
        condition: condition(flags)?,
        expiry: expiry.unwrap_or(Expiry::Keep),
        initial: flags.expiry(b'N')?.map(|first_expiry| (start, expiry.unwrap_or(first_expiry))),
    }))
}
