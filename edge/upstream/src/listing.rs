//! Pages of keys, as S3 lists them.

use crate::Info;

#[derive(Debug, Default, PartialEq)]
pub struct Listing {
    pub objects: Vec<(String, Info)>,
    pub prefixes: Vec<String>,
    /// Where the next page starts, if there may be one.
    pub next: Option<String>,
}

impl Listing {
    /// The first `most` of these names, which are in order. One with no info is a common prefix.
    /// `next` says where more may follow the last of them.
    pub fn of(
        names: impl IntoIterator<Item = (String, Option<Info>)>,
        most: usize,
        next: Option<String>,
    ) -> Self {
        let mut listing = Self { next, ..Self::default() };
        let mut last = None;
        for (count, (name, info)) in names.into_iter().enumerate() {
            if count == most {
                return Self { next: last, ..listing };
            }
            last = Some(name.clone());
            match info {
                Some(info) => listing.objects.push((name, info)),
                None => listing.prefixes.push(name),
            }
        }
        listing
    }

    /// The other way round.
    pub fn into_names(self) -> std::collections::BTreeMap<String, Option<Info>> {
        let objects = self.objects.into_iter().map(|(key, info)| (key, Some(info)));
        objects.chain(self.prefixes.into_iter().map(|prefix| (prefix, None))).collect()
    }
}
