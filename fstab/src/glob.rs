//! Shell patterns, as `fnmatch` without flags reads them: `*` crosses slashes.

/// Whether all of `text` matches `pattern`. The cost is at most the product of their lengths.
pub fn matches(pattern: &str, text: &str) -> bool {
    let (mut pattern, mut text) = (pattern.as_bytes(), text.as_bytes());
    let mut after_star: Option<(&[u8], &[u8])> = None;
    loop {
        if let [b'*', rest @ ..] = pattern {
            pattern = rest;
            after_star = Some((pattern, text));
        } else if let [byte, more @ ..] = text
            && let Some(rest) = match_one(pattern, *byte)
        {
            (pattern, text) = (rest, more);
        } else if pattern.is_empty() && text.is_empty() {
            return true;
        } else if let Some((rest, [_, more @ ..])) = after_star {
            (pattern, text) = (rest, more);
            after_star = Some((pattern, text));
        } else {
            return false;
        }
    }
}

/// The rest of the pattern, if its first element matches `byte`.
fn match_one(pattern: &[u8], byte: u8) -> Option<&[u8]> {
    let (matched, rest) = match pattern {
        [] => return None,
        [b'?', rest @ ..] => (true, rest),
        [b'[', rest @ ..] => match_class(rest, byte).unwrap_or((byte == b'[', rest)),
        [b'\\', literal, rest @ ..] | [literal, rest @ ..] => (*literal == byte, rest),
    };
    matched.then_some(rest)
}

/// `None` where the bracket is never closed, which makes it a literal.
fn match_class(class: &[u8], byte: u8) -> Option<(bool, &[u8])> {
    let (negated, mut class) = match class {
        [b'!' | b'^', rest @ ..] => (true, rest),
        _ => (false, class),
    };
    let (mut matched, mut first) = (false, true);
    loop {
        let (range, rest) = match class {
            [] => return None,
            [b']', rest @ ..] if !first => return Some((matched != negated, rest)),
            [low, b'-', high, rest @ ..] if *high != b']' => (*low..=*high, rest),
            [only, rest @ ..] => (*only..=*only, rest),
        };
        matched |= range.contains(&byte);
        (class, first) = (rest, false);
    }
}
