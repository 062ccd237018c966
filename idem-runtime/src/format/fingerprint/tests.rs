use std::fmt::Write;

use fastrand::Rng;

use super::*;

const JSON: &str = "application/json";
const FORM: &str = "application/x-www-form-urlencoded";

fn of(content_type: &str, body: impl AsRef<[u8]>) -> Fingerprint {
    Fingerprint::of_request(
        "POST",
        "/",
        "",
        Payload::Body {
            content_type: content_type.as_bytes(),
            bytes: body.as_ref(),
        },
    )
}

/// The items of one group match, and differ from those of every other group.
#[track_caller]
fn assert_groups(groups: &[&[&str]], fingerprint: impl Fn(&str) -> Fingerprint) {
    let items = || {
        groups
            .iter()
            .enumerate()
            .flat_map(|(group, items)| items.iter().map(move |item| (group, item)))
    };
    for (group, item) in items() {
        for (other_group, other) in items() {
            assert_eq!(
                fingerprint(item) == fingerprint(other),
                group == other_group,
                "{item} and {other}"
            );
        }
    }
}

#[test]
fn json_numbers_keep_every_digit_and_no_spelling() {
    assert_groups(
        &[
            &[
                "1",
                "1.0",
                "10e-1",
                "0.1E+1",
                "1e0",
                "1e-000000000000000000000000",
                " 1\r\n",
                "\u{feff}1",
            ],
            &["0", "0.00", "0e7"],
            &["-0", "-0.0"],
            &["10", "1e1", "100e-1"],
            &["-1"],
            &["0.01", "1e-2"],
            &["101", "1.01e2"],
            &["18014398509481984"],
            &["18014398509481985"],
            &["0.1234567890123456789012345"],
            &["0.1234567890123456789012346"],
            &["1e999999999999999999", "10e999999999999999998"],
            &["1e99999999999999999999"],
            &["1e99999999999999999998"],
            &["\"1\""],
        ],
        |body| of(JSON, body),
    );
}

#[test]
fn json_structure_counts_and_member_order_does_not() {
    assert_groups(
        &[
            &[
                r#"{"qty":3,"note":"ñ"}"#,
                "{\r\n  \"note\": \"\\u00f1\",\r\n  \"qty\": 3.0\r\n}",
            ],
            &[r#"{"qty":3,"note":null}"#],
            &[r#"{"qty":3}"#],
            &[r#"{"a":1,"b":0,"a":2}"#, r#"{"b":0,"a":1,"\u0061":2}"#],
            &[r#"{"a":2,"b":0,"a":1}"#],
            &[r#"{"a":2,"b":0}"#],
            &[r#""😀/\n""#, r#""\uD83D\ude00\/\u000a""#],
            &["[1,2]"],
            &["[2,1]"],
            &["[12]"],
            &["[[1],2]"],
            &["[[1,2]]"],
            &[r#"["a","b"]"#],
            &[r#"["a\"\"b"]"#],
            &["[]", "[ ]"],
            &["{}", "{ }"],
        ],
        |body| of(JSON, body),
    );
}

#[test]
fn what_is_not_json_is_compared_as_bytes() {
    let nested = |depth| format!("{}{}", "[".repeat(depth), "]".repeat(depth));
    assert_eq!(of(JSON, nested(128)), of(JSON, nested(128) + " "));
    let deep = [nested(129), nested(1_000_000)];
    let malformed = [
        "",
        "01",
        "1.",
        "+1",
        "[1,]",
        "{\"a\"}",
        "1 2",
        "\"\t\"",
        r#""\ud800""#,
        r#""\ud800\u0041""#,
        "nul",
    ];
    for body in deep.iter().map(String::as_str).chain(malformed) {
        assert_ne!(of(JSON, body), of(JSON, format!("{body} ")), "{body:.20}");
    }
    assert_ne!(of(JSON, b"\"\xf1\""), of(JSON, b"\"\xf1\" "));
    assert_ne!(of("text/plain", "1"), of("text/plain", "1.0"));
    assert_ne!(
        of("application/json; charset=utf-16", "1"),
        of("application/json; charset=utf-16", "1.0")
    );
    assert_eq!(
        of("application/ld+json", "1"),
        of("application/ld+json", "1.0")
    );
}

#[test]
fn forms_and_queries_ignore_only_the_order_of_different_names() {
    let groups: &[&[&str]] = &[
        &[
            "city=New+York&zip=1",
            "zip=1&city=New%20York",
            "zip=%31&&city=New York&",
        ],
        &["city=New%2BYork&zip=1", "city=New%2bYork&zip=1"],
        &["tag=a&tag=b&x", "x&tag=a&t%61g=b"],
        &["tag=b&tag=a&x"],
        &["tag=a&tag=b&x="],
        &["name=%E9"],
        &["name=%E8"],
        &["a=1&b=2"],
        &["a=1%26b=2"],
        &["a=%&b=2"],
        &["b=2&a=%"],
        &[""],
    ];
    assert_groups(groups, |body| of(FORM, body));
    assert_groups(groups, |query| {
        Fingerprint::of_request("POST", "/", query, Payload::Value(b"0"))
    });
}

/// Short lists are sorted in a way that keeps equal names in order anyway.
#[test]
fn many_values_of_one_name_keep_their_order() {
    let pairs: Vec<_> = (0..300)
        .map(|n| (format!("a_shared_prefix_{}", 2 - n % 3), n))
        .collect();
    let mut grouped = pairs.clone();
    grouped.sort();
    let [mixed, grouped] = [pairs, grouped].map(|pairs| {
        let (members, fields): (Vec<_>, Vec<_>) = pairs
            .iter()
            .map(|(name, n)| (format!("\"{name}\":{n}"), format!("{name}={n}")))
            .unzip();
        (
            of(JSON, format!("{{{}}}", members.join(","))),
            of(FORM, fields.join("&")),
        )
    });
    assert_eq!(mixed, grouped);
}

#[test]
fn media_types_ignore_case_spacing_and_utf_8() {
    assert_groups(
        &[
            &[
                JSON,
                "Application/JSON; charset=UTF-8",
                "application/json ;charset=\"utf-8\";",
            ],
            &["application/json; v=1; w=A", "application/json;W=\"A\";v=1"],
            &["application/json; v=1; w=a"],
            &[
                "application/json; charset=latin1",
                "application/json; charset=LATIN1",
            ],
            &["application/merge-patch+json"],
            &["text/plain"],
            &["json"],
            &[""],
        ],
        |content_type| of(content_type, "1"),
    );
}

#[test]
fn multipart_ignores_only_the_boundary() {
    let upload = |boundary: &str, parts: &[&str]| {
        let body = parts.iter().fold(String::new(), |body, part| {
            format!("{body}--{boundary}\r\n{part}\r\n")
        });
        of(
            &format!("multipart/form-data; boundary=\"{boundary}\""),
            format!("{body}--{boundary}--\r\n"),
        )
    };
    let (note, file) = (
        "Content-Disposition: form-data; name=\"n\"\r\n\r\nhi",
        "Content-Disposition: form-data; name=\"f\"; filename=\"a\"\r\n\r\n--\r\n",
    );
    let first = upload("one", &[note, file]);
    assert_eq!(first, upload("a longer one", &[note, file]));
    for parts in [
        &[file, note][..],
        &[note],
        &[note, &file.replace("\"a\"", "\"b\"")],
        &[&note.replace("hi", "ho"), file],
        &[&format!("{note}{file}")],
    ] {
        assert_ne!(first, upload("one", parts), "{parts:?}");
    }
    let unclosed = "--a\r\n\r\nx\r\n--b\r\n";
    assert_ne!(
        of("multipart/mixed; boundary=a", unclosed),
        of("multipart/mixed; boundary=b", unclosed)
    );
}

#[derive(Clone, Debug)]
enum Json {
    Word(&'static str),
    /// Digits that do not end in 0, times a power of ten.
    Number(i128, i32),
    Text(String),
    Array(Vec<Json>),
    Object(Vec<(String, Json)>),
}

impl Json {
    fn random(rng: &mut Rng, depth: u8) -> Self {
        let text = |rng: &mut Rng| {
            (0..rng.usize(..60))
                .map(|_| {
                    rng.choice("ab \"\\/\n\0ñ€😀".chars().collect::<Vec<_>>())
                        .unwrap()
                })
                .collect()
        };
        match rng.u8(..if depth == 0 { 3 } else { 6 }) {
            0 => Self::Word(rng.choice(["null", "true", "false"]).unwrap()),
            1 => Self::Number(
                (rng.i128(..) >> rng.u32(8..128)) / 10 * 10 + 3,
                rng.i32(-30..30),
            ),
            2 => Self::Text(text(rng)),
            3 => Self::Array(
                (0..rng.usize(..6))
                    .map(|_| Self::random(rng, depth - 1))
                    .collect(),
            ),
            _ => Self::Object(
                (0..rng.usize(..9))
                    .map(|n| (text(rng) + &n.to_string(), Self::random(rng, depth - 1)))
                    .collect(),
            ),
        }
    }

    fn spell(&self, rng: &mut Rng) -> String {
        let spelled = match self {
            Self::Word(word) => (*word).to_owned(),
            Self::Number(digits, power) => {
                let zeros = rng.u8(..4);
                let all = format!("{}{}", digits.abs(), "0".repeat(zeros.into()));
                let (whole, fraction) = all.split_at(rng.usize(1..=all.len()));
                let power = power - i32::from(zeros) + i32::try_from(fraction.len()).unwrap();
                let sign = if *digits < 0 { "-" } else { "" };
                let point = if fraction.is_empty() { "" } else { "." };
                format!(
                    "{sign}{whole}{point}{fraction}{}{power}",
                    rng.choice(["e", "E"]).unwrap()
                )
            }
            Self::Text(text) => {
                let mut quoted = String::new();
                for c in text.chars() {
                    if c < ' ' || c == '"' || c == '\\' || rng.u8(..4) == 0 {
                        c.encode_utf16(&mut [0; 2])
                            .iter()
                            .try_for_each(|unit| write!(quoted, "\\u{unit:04X}"))
                            .unwrap();
                    } else {
                        quoted.push(c);
                    }
                }
                format!("\"{quoted}\"")
            }
            Self::Array(items) => {
                format!(
                    "[{}]",
                    items
                        .iter()
                        .map(|item| item.spell(rng))
                        .collect::<Vec<_>>()
                        .join(",")
                )
            }
            Self::Object(members) => {
                let member = |(name, value): &(String, Self)| {
                    format!(
                        "{}:{}",
                        Self::Text(name.clone()).spell(rng),
                        value.spell(rng)
                    )
                };
                let mut members: Vec<_> = members.iter().map(member).collect();
                rng.shuffle(&mut members);
                format!("{{{}}}", members.join(","))
            }
        };
        format!(
            "{}{spelled}{}",
            rng.choice(["", " ", "\r\n"]).unwrap(),
            rng.choice(["", "\t"]).unwrap()
        )
    }

    fn change(&mut self, rng: &mut Rng) {
        match self {
            Self::Word(word) => *word = if *word == "null" { "false" } else { "null" },
            Self::Number(digits, _) if rng.bool() => *digits += 1,
            Self::Number(_, power) => *power += 1,
            Self::Text(text) => text.push(' '),
            Self::Array(items) => match rng.choice(items.iter_mut()) {
                Some(item) => item.change(rng),
                None => items.push(Self::Word("null")),
            },
            Self::Object(members) => match rng.choice(members.iter_mut()) {
                Some((name, _)) if rng.u8(..4) == 0 => name.push('!'),
                Some((_, value)) => value.change(rng),
                None => *self = Self::Array(Vec::new()),
            },
        }
    }
}

#[test]
fn respelling_json_never_changes_a_fingerprint_and_changing_a_value_always_does() {
    for seed in 0..600 {
        let rng = &mut Rng::with_seed(seed);
        let mut value = Json::random(rng, 3);
        let first = of(JSON, value.spell(rng));
        assert_eq!(first, of(JSON, value.spell(rng)), "seed {seed}");
        value.change(rng);
        assert_ne!(first, of(JSON, value.spell(rng)), "seed {seed}");
    }
}

#[test]
fn respelling_a_form_never_changes_a_fingerprint_and_changing_a_value_always_does() {
    fn spell(values: &[Vec<u8>], rng: &mut Rng) -> String {
        let mut pairs = Vec::new();
        for (name, value) in values.iter().enumerate() {
            pairs.push(
                value
                    .iter()
                    .fold(format!("n{name}="), |pair, byte| match byte {
                        b' ' if rng.bool() => pair + "+",
                        b'a'..=b'z' if rng.bool() => format!("{pair}{}", char::from(*byte)),
                        _ => format!("{pair}%{byte:02x}"),
                    }),
            );
        }
        rng.shuffle(&mut pairs);
        pairs.join("&")
    }
    for seed in 0..600 {
        let rng = &mut Rng::with_seed(seed);
        let value = |rng: &mut Rng| {
            (0..rng.usize(1..9))
                .map(|_| rng.choice(*b"ab +&=%\xe9\0").unwrap())
                .collect()
        };
        let mut values: Vec<Vec<u8>> = (0..rng.usize(1..6)).map(|_| value(rng)).collect();
        let first = of(FORM, spell(&values, rng));
        assert_eq!(first, of(FORM, spell(&values, rng)), "seed {seed}");
        rng.choice(values.iter_mut()).unwrap()[0] ^= rng.u8(1..);
        assert_ne!(first, of(FORM, spell(&values, rng)), "seed {seed}");
    }
}
