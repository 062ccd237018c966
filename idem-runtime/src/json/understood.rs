//! Whether a type knows all that is in some JSON, which another release may have saved.
//!
//! serde passes over a field that it does not know, so the value is written again and the two are
//! compared. What has gone missing may still be known: an alias, or a field that is read and never
//! written. A probe tells them apart.

use std::collections::HashMap;

use serde::{Serialize, Serializer, de::DeserializeOwned, ser::SerializeMap};
use serde_json::Value;

/// Each probe decodes the whole value. Beyond these, what is missing is taken for unknown, and one
/// place is taken to be like its first few.
const MOST_PLACES: usize = 64;
const PROBES_FOR_A_PLACE: usize = 16;

/// `None` unless `T` decodes, and knows every field and variant that is not null.
pub(super) fn decode<T: Serialize + DeserializeOwned>(json: &[u8]) -> Option<T> {
    let value = serde_json::from_slice(json).ok()?;
    let again = serde_json::to_vec(&value).ok()?;
    if again == json {
        return Some(value);
    }
    let (saved, again): (Value, Value) = (
        serde_json::from_slice(json).ok()?,
        serde_json::from_slice(&again).ok()?,
    );
    let kept = Places::of(&again);
    let is_missing = |place: &Vec<Step<'_>>, values: &Vec<_>| {
        // What lies inside a field that has gone is judged with that field.
        let has_outer = place.len() < 2 || kept.0.contains_key(&place[..place.len() - 1]);
        has_outer && values.len() > kept.0.get(place).map_or(0, Vec::len)
    };
    let all = Places::of(&saved);
    let missing: Vec<_> = all
        .0
        .iter()
        .filter(|(place, values)| is_missing(place, values))
        .collect();
    let read =
        |probe: Probe<'_>| serde_json::from_slice::<T>(&serde_json::to_vec(&probe).ok()?).ok();
    let is_known = |step: Option<&Step<'_>>, at: &Value| {
        let probe = Probe {
            value: &saved,
            at,
            is_field: matches!(step, Some(Step::Field(_))),
        };
        match read(probe) {
            // A derived `Deserialize` refuses a field that it knows if that comes twice, and a
            // variant that it does not.
            None => true,
            Some(_) if probe.is_field => false,
            // `#[serde(other)]` reads any text as it read this one.
            Some(other) => {
                let other = serde_json::to_vec(&other)
                    .ok()
                    .and_then(|json| serde_json::from_slice(&json).ok());
                other.is_some_and(|other: Value| !Places::of(&other).is_like(&kept))
            }
        }
    };
    // A number may not survive `Value`, and then every probe would fail.
    let can_probe = || {
        read(Probe {
            value: &saved,
            at: &again,
            is_field: false,
        })
        .is_some()
    };
    let is_understood = missing.is_empty()
        || missing.len() <= MOST_PLACES
            && can_probe()
            && missing.iter().all(|(place, values)| {
                values
                    .iter()
                    .take(PROBES_FOR_A_PLACE)
                    .all(|at| is_known(place.last(), at))
            });
    is_understood.then_some(value)
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Step<'a> {
    Field(&'a str),
    Text(&'a str),
}

/// Every field and text in a value, by the fields that lead to it. An array's order is left out, as
/// a set has none.
struct Places<'a>(HashMap<Vec<Step<'a>>, Vec<&'a Value>>);

impl<'a> Places<'a> {
    fn of(value: &'a Value) -> Self {
        let mut places = Self(HashMap::new());
        places.visit(&[], value);
        places
    }

    fn visit(&mut self, outer: &[Step<'a>], value: &'a Value) {
        match value {
            Value::Array(items) => items.iter().for_each(|item| self.visit(outer, item)),
            Value::Object(fields) => {
                for (name, field) in fields.iter().filter(|(_, field)| !field.is_null()) {
                    let place = [outer, &[Step::Field(name)]].concat();
                    self.visit(&place, field);
                    self.0.entry(place).or_default().push(field);
                }
            }
            Value::String(text) => {
                self.0
                    .entry([outer, &[Step::Text(text)]].concat())
                    .or_default()
                    .push(value);
            }
            _ => {}
        }
    }

    fn is_like(&self, other: &Places<'a>) -> bool {
        self.0.len() == other.0.len()
            && self.0.iter().all(|(place, values)| {
                other
                    .0
                    .get(place)
                    .is_some_and(|others| others.len() == values.len())
            })
    }
}

/// `value`, with the field that holds `at` written twice, or with other text in place of `at`.
#[derive(Clone, Copy)]
struct Probe<'a> {
    value: &'a Value,
    at: &'a Value,
    is_field: bool,
}

impl Serialize for Probe<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let inner = |value| Self { value, ..*self };
        match self.value {
            Value::Array(items) => serializer.collect_seq(items.iter().map(inner)),
            Value::Object(fields) => {
                let mut map = serializer.serialize_map(None)?;
                for (name, field) in fields {
                    for _ in 0..=usize::from(self.is_field && std::ptr::eq(field, self.at)) {
                        map.serialize_entry(name, &inner(field))?;
                    }
                }
                map.end()
            }
            text if !self.is_field && std::ptr::eq(text, self.at) => {
                serializer.serialize_str("\0no variant")
            }
            other => other.serialize(serializer),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use serde::{Deserialize, de::IgnoredAny};

    use super::*;

    #[derive(Serialize, Deserialize, Default)]
    #[serde(default)]
    struct Cart {
        #[serde(alias = "amount")]
        cents: u128,
        #[serde(skip_serializing)]
        coupon: IgnoredAny,
        #[serde(skip_serializing_if = "HashSet::is_empty")]
        items: HashSet<Item>,
        currency: Option<Currency>,
        how: Option<How>,
        extra: Option<Flattened>,
        rate: f64,
        any: Value,
    }

    #[derive(Serialize, Deserialize, PartialEq, Eq, Hash)]
    struct Item {
        sku: String,
    }

    #[derive(Serialize, Deserialize)]
    enum Currency {
        #[serde(alias = "usd")]
        Usd,
        #[serde(other)]
        Other,
    }

    #[derive(Serialize, Deserialize)]
    #[serde(tag = "by")]
    enum How {
        Card { token: String },
    }

    #[derive(Serialize, Deserialize)]
    struct Flattened {
        #[serde(flatten)]
        item: Item,
    }

    #[test]
    fn what_a_type_knows_is_understood() {
        for json in [
            "{}",
            r#"{"amount":5,"rate":1}"#,
            r#"{"coupon":{"code":"x"},"items":[]}"#,
            r#"{"items":[{"sku":"a"},{"sku":"b"},{"sku":"c"}],"gift":null}"#,
            r#"{"currency":"usd","any":{"new":["x"]}}"#,
            r#"{"currency":"Other","how":{"by":"Card","token":"t"},"extra":{"sku":"a"}}"#,
            r#"{"cents":340282366920938463463374607431768211455}"#,
        ] {
            assert!(decode::<Cart>(json.as_bytes()).is_some(), "{json}");
        }
    }

    #[test]
    fn what_it_would_drop_is_not() {
        for json in [
            r#"{"dry_run":false}"#,
            r#"{"amount":5,"unit":"JPY"}"#,
            r#"{"items":[{"sku":"a"},{"sku":"b","size":1}]}"#,
            r#"{"currency":"Jpy"}"#,
            r#"{"how":{"by":"Card","token":"t","save":true}}"#,
            r#"{"extra":{"sku":"a","size":1}}"#,
            r#"{"cents":340282366920938463463374607431768211455,"unit":"JPY"}"#,
        ] {
            assert!(
                serde_json::from_str::<Cart>(json).is_ok()
                    && decode::<Cart>(json.as_bytes()).is_none(),
                "{json}"
            );
        }
    }
}
