//! A command's arguments end to end, each behind its length.

/// Appends one word. A length under 255 takes one byte, and any other five.
#[inline]
pub fn push(out: &mut Vec<u8>, word: &[u8]) {
    match u8::try_from(word.len()) {
        Ok(length) if length < u8::MAX => out.push(length),
        _ => {
            out.push(u8::MAX);
            out.extend_from_slice(&(word.len() as u32).to_le_bytes());
        }
    }
    out.extend_from_slice(word);
}

/// The words, up to the end or to one that is cut short.
#[inline]
pub fn all(mut packed: &[u8]) -> impl Iterator<Item = &[u8]> + Clone {
    std::iter::from_fn(move || {
        let length = match *packed.split_off_first()? {
            u8::MAX => u32::from_le_bytes(packed.split_off(..4)?.try_into().ok()?) as usize,
            length => length.into(),
        };
        packed.split_off(..length)
    })
}

#[cfg(test)]
mod tests {
    #[test]
    fn words_of_any_length_come_back() {
        let words = [0, 1, 254, 255, 256, 70_000].map(|length| vec![255; length]);
        let mut packed = Vec::new();
        words.iter().for_each(|word| super::push(&mut packed, word));
        assert!(super::all(&packed).eq(words.iter().map(Vec::as_slice)));
    }
}
