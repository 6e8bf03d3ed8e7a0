//! Redis's patterns: `*`, `?`, `[a-z]`, `[^a]`, and `\` to escape.

/// Matching takes up to the pattern's length times the key's.
pub const MAX_PATTERN_BYTES: usize = 1024;

pub fn matches(mut pattern: &[u8], mut text: &[u8]) -> bool {
    // What follows the last `*`, and the text that it is being tried against.
    let mut retry: Option<(&[u8], &[u8])> = None;
    loop {
        match (pattern, text) {
            ([b'*', rest @ ..], _) => (pattern, retry) = (rest, Some((rest, text))),
            (_, []) => return pattern.is_empty(),
            (_, [byte, later @ ..]) => match (step(pattern, *byte), retry) {
                (Some(rest), _) => (pattern, text) = (rest, later),
                (None, Some((after_star, [_, tried @ ..]))) => {
                    (pattern, text, retry) = (after_star, tried, Some((after_star, tried)))
                }
                (None, _) => return false,
            },
        }
    }
}

/// The rest of the pattern, if its first element matches `byte`.
fn step(pattern: &[u8], byte: u8) -> Option<&[u8]> {
    let (holds, rest) = match pattern {
        [] => return None,
        [b'?', rest @ ..] => (true, rest),
        [b'[', b'^', class @ ..] => {
            let (holds, rest) = in_class(class, byte);
            (!holds, rest)
        }
        [b'[', class @ ..] => in_class(class, byte),
        [b'\\', literal, rest @ ..] | [literal, rest @ ..] => (*literal == byte, rest),
    };
    holds.then_some(rest)
}

fn in_class(mut class: &[u8], byte: u8) -> (bool, &[u8]) {
    let mut holds = false;
    loop {
        let (low, high, rest) = match class {
            [] => return (holds, class),
            [b']', rest @ ..] => return (holds, rest),
            [b'\\', one, rest @ ..] => (one, one, rest),
            [a, b'-', b, rest @ ..] => (a.min(b), a.max(b), rest),
            [one, rest @ ..] => (one, one, rest),
        };
        holds |= (low..=high).contains(&&byte);
        class = rest;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn patterns_match_as_in_redis() {
        let test = |(pattern, text): (&str, &str)| matches(pattern.as_bytes(), text.as_bytes());
        let hits = [
            ("*", ""),
            ("h?llo", "hello"),
            ("*a*b", "xaabab"),
            ("h[z-a]l*", "hello"),
            ("[^e]", "a"),
            (r"a\*", "a*"),
            (r"[\]]", "]"),
        ];
        let misses =
            [("", "a"), ("?", ""), ("*a*b", "xaaba"), ("[^e]", "e"), (r"a\*", "ab"), ("[", "a")];
        assert_eq!((hits.map(test), misses.map(test)), ([true; 7], [false; 6]));
        assert!(!test((&("*a".repeat(400) + "b"), &"a".repeat(4000))));
    }
}
