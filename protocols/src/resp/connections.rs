//! `CLIENT`, apart from tracking.

use super::{
    client::{Client, checked_name},
    error::{Error, excerpt, integer},
    frame::Args,
    table::Keyword,
    tracking,
    write::Writer,
};
use crate::board::{About, Presence};

pub fn client(args: Args, client: &mut Client, out: &mut Writer) -> Result<(), Error> {
    match (Keyword::of(args.at(1)).as_str(), args.len()) {
        ("id", 2) => out.integer(client.id),
        ("getname", 2) if client.name.is_empty() => out.null(),
        ("getname", 2) => out.bulk(&*client.name),
        ("setname", 3) => client.set_name(args.at(2)).map(|()| out.ok())?,
        ("setinfo", 4) => {
            let place = ["lib-name", "lib-ver"]
                .iter()
                .position(|it| *it == Keyword::of(args.at(2)).as_str());
            let unknown =
                || Error::saying(format_args!("Unrecognized option '{}'", excerpt(args.at(2))));
            client.library[place.ok_or_else(unknown)?] = checked_name(args.at(3))?;
            client.show_changes();
            out.ok()
        }
        ("info", 2) => out.verbatim(&line(client.place()?.1)),
        ("list", _) => out.verbatim(&list(args, client)?),
        ("caching" | "getredir" | "trackinginfo", _) => return tracking::answer(args, client, out),
        _ => return Err(Error::unknown_subcommand(args)),
    };
    Ok(())
}

/// The clients of this server that are of the same tenant.
fn list(args: Args, client: &Client) -> Result<String, Error> {
    let option = Keyword::of(args.at(2));
    let kind = Keyword::of(args.at(3));
    let ids: Vec<_> = match (option.as_str(), args.len()) {
        ("id", 4..) => args.from(3).map(integer).collect::<Result<_, _>>()?,
        ("type", 4) | (_, 2) => Vec::new(),
        _ => return Err(Error::SYNTAX),
    };
    let is_wanted = |other: &&std::sync::Arc<Presence>| match option.as_str() {
        "id" => ids.contains(&(other.id as i64)),
        "type" if is_subscriber(&other.about.lock()) => kind.as_str() == "pubsub",
        "type" => kind.as_str() == "normal",
        _ => true,
    };
    let all = Vec::from_iter(client.place()?.0.clients().of(client.tenant()).cloned());
    Ok(all.iter().filter(is_wanted).map(|other| line(other)).collect())
}

pub fn is_subscriber(about: &About) -> bool {
    about.subscriptions != [0; 3]
}

fn line(Presence { id, address, since, about, .. }: &Presence) -> String {
    let about = about.lock().clone();
    let flags = match (is_subscriber(&about), about.is_tracking) {
        (true, true) => "Pt",
        (true, false) => "P",
        (false, true) => "t",
        (false, false) => "N",
    };
    let About {
        name, database, subscriptions: [sub, psub, ssub], library: [library, version], ..
    } = &about;
    let age = since.elapsed().as_secs();
    let resp = 2 + u8::from(about.resp3);
    format!(
        "id={id} addr={address} name={name} age={age} flags={flags} db={database} sub={sub} psub={psub} \
         ssub={ssub} resp={resp} lib-name={library} lib-ver={version}\n"
    )
}
