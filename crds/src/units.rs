//! Sizes and durations, as manifests spell them.

use std::{borrow::Cow, fmt, str::FromStr, time::Duration};

use regex_lite::Regex;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de::Error};
use serde_json::Value;

/// The forms of a Kubernetes quantity that make sense for memory.
pub(crate) const SIZE_PATTERN: &str = "^([0-9]{1,12}(?:[.][0-9]{1,3})?)(Ki|Mi|Gi|Ti|k|M|G|T)?$";
/// The forms of a Go duration that count in whole milliseconds and cannot overflow.
pub(crate) const SPAN_PATTERN: &str = "^([0-9]{1,5}h)?([0-9]{1,7}m)?([0-9]{1,9}s)?([0-9]{1,9}ms)?$";

const SIZE_UNITS: [(&str, u64); 8] = [
    ("Ti", 1 << 40),
    ("Gi", 1 << 30),
    ("Mi", 1 << 20),
    ("Ki", 1 << 10),
    ("T", 1_000_000_000_000),
    ("G", 1_000_000_000),
    ("M", 1_000_000),
    ("k", 1000),
];
const SPAN_UNITS_MS: [(&str, u64); 4] = [("h", 3_600_000), ("m", 60_000), ("s", 1000), ("ms", 1)];

pub(crate) fn pattern(pattern: &str) -> Regex {
    Regex::new(pattern).expect("the patterns are constants, and tests use each")
}

/// A number of bytes, written like `256Mi`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Size(pub u64);

impl FromStr for Size {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let invalid = || format!("{text:?} is not a size such as 256Mi or 2Gi");
        let parts = pattern(SIZE_PATTERN).captures(text).ok_or_else(invalid)?;
        let unit = SIZE_UNITS
            .iter()
            .find(|(name, _)| Some(*name) == parts.get(2).map(|unit| unit.as_str()));
        let number: f64 = parts[1].parse().map_err(|_| invalid())?;
        Ok(Self((number * unit.map_or(1, |unit| unit.1) as f64).ceil() as u64))
    }
}

impl fmt::Display for Size {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let unit = SIZE_UNITS.iter().find(|(_, bytes)| self.0 > 0 && self.0.is_multiple_of(*bytes));
        let (name, bytes) = unit.unwrap_or(&("", 1));
        write!(out, "{}{name}", self.0 / bytes)
    }
}

/// A duration, written like `1h30m` or `500ms`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Span(pub Duration);

impl FromStr for Span {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let parts = pattern(SPAN_PATTERN).captures(text).filter(|_| !text.is_empty());
        let parts = parts.ok_or_else(|| {
            format!("{text:?} is not a duration such as 500ms, 30s or 1h30m, up to 99999h")
        })?;
        let amounts = parts.iter().skip(1).zip(SPAN_UNITS_MS).filter_map(|(part, (name, ms))| {
            part?.as_str().strip_suffix(name)?.parse::<u64>().ok().map(|count| count * ms)
        });
        Ok(Self(Duration::from_millis(amounts.sum())))
    }
}

impl fmt::Display for Span {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let mut left = self.0.as_millis() as u64;
        if left == 0 {
            return out.write_str("0s");
        }
        for (name, ms) in SPAN_UNITS_MS {
            if left >= ms {
                write!(out, "{}{name}", left / ms)?;
                left %= ms;
            }
        }
        Ok(())
    }
}

macro_rules! as_text {
    ($type:ident, $schema:tt) => {
        impl Serialize for $type {
            fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
                out.collect_str(self)
            }
        }

        impl<'de> Deserialize<'de> for $type {
            fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
                match Value::deserialize(input)? {
                    Value::String(text) => text.parse(),
                    other => other.to_string().parse(),
                }
                .map_err(D::Error::custom)
            }
        }

        impl JsonSchema for $type {
            fn schema_name() -> Cow<'static, str> {
                stringify!($type).into()
            }

            fn json_schema(_: &mut SchemaGenerator) -> Schema {
                json_schema!($schema)
            }
        }
    };
}

as_text!(Size, {"x-kubernetes-int-or-string": true, "maxLength": 40, "pattern": SIZE_PATTERN});
as_text!(Span, {"type": "string", "maxLength": 40});

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_read_as_kubernetes_reads_them() {
        for (text, bytes, shown) in [
            ("256Mi", 256 << 20, "256Mi"),
            ("1.5Gi", 3 << 29, "1536Mi"),
            ("5M", 5_000_000, "5M"),
            ("4194305", 4_194_305, "4194305"),
        ] {
            assert_eq!((text.parse(), Size(bytes).to_string()), (Ok(Size(bytes)), shown.into()));
        }
        for text in ["", "256MB", "256m", "-1Gi", "1e9", " 1Gi"] {
            assert!(text.parse::<Size>().is_err(), "{text}");
        }
    }

    #[test]
    fn durations_are_read_as_go_reads_them() {
        for (text, ms) in [("0s", 0), ("500ms", 500), ("5m", 300_000), ("1h30m5s1ms", 5_405_001)] {
            let span = Span(Duration::from_millis(ms));
            assert_eq!((text.parse(), span.to_string()), (Ok(span), text.into()));
        }
        for text in ["", "5", "1d", "5 m", "-1s", "999999999999999999999h"] {
            assert!(text.parse::<Span>().is_err(), "{text}");
        }
    }
}
