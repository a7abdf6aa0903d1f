//! The structure of a type, learnt from what its `Deserialize` asks for.
//!
//! Two builds compare shapes before they exchange a call, so that a renamed or retyped field is
//! an error and not a silent default. No value is ever built: each probe walks one path into the
//! type, notes what is asked for at its end, and fails.
//!
//! What serde reads with no type in hand (`flatten`, untagged and internally tagged enums) is known
//! by its name alone.

use std::cell::{Cell, RefCell};
use std::fmt::Write;

use serde::de::value::{Error, MapDeserializer, StrDeserializer};
use serde::de::{
    self, DeserializeOwned, DeserializeSeed, Deserializer, Error as _, Expected, Visitor,
};

const MAX_DEPTH: usize = 48;
const MAX_TEXT: usize = 1 << 18;

/// Weaver's own errors, which are known by name alone so that they can grow.
const OPAQUE: &str = "weavelet::";

/// Texts to try where a value must be made up, for types that parse theirs.
const SAMPLES: &[&str] = &[
    "",
    "1",
    "00000000-0000-0000-0000-000000000000",
    "2000-01-01T00:00:00Z",
    "2000-01-01T00:00:00",
    "2000-01-01",
    "00:00:00",
    "127.0.0.1",
    "::1",
    "127.0.0.1:1",
    "http://a/",
    "1.0.0",
];

/// Describes `T`. Equal descriptions mean that the same bytes are read the same way.
pub fn shape<T: DeserializeOwned>() -> String {
    Walk::of::<T>().text
}

/// Whether the shape of `T` shows an untagged enum. One within a flattened or internally tagged type is
/// out of its sight.
pub(super) fn has_untagged_enum<T: DeserializeOwned>() -> bool {
    let walk = Walk::of::<T>();
    walk.open_paths.iter().any(|path| !walk.only_keeps(path))
}

/// Makes up a `T` with as much in it as can be. Each `round` takes other variants of its enums.
pub(super) fn example<T: DeserializeOwned>(round: usize) -> (Option<T>, Reads) {
    let samples = Samples::default();
    loop {
        let example = Example { round, reads: RefCell::default(), budget: Cell::new(4096) };
        let probe = Probe {
            path: &[],
            found: None,
            samples: &samples,
            fuel: 16,
            example: Some(&example),
            is_kept: None,
        };
        let value = T::deserialize(probe).ok();
        if value.is_some() || !samples.replace_last() {
            return (value, example.reads.into_inner());
        }
    }
}

struct Example {
    round: usize,
    reads: RefCell<Reads>,
    /// How many more containers may be filled. A recursive type would have no end of them.
    budget: Cell<usize>,
}

/// What was asked for while an example was made.
#[derive(Default)]
pub(super) struct Reads {
    pub(super) structs: Vec<StructRead>,
    pub(super) most_variants: usize,
}

pub(super) struct StructRead {
    /// The name of the struct, or of the variant.
    pub(super) name: &'static str,
    /// The names of its fields, with their aliases.
    pub(super) names: &'static [&'static str],
    /// How many fields it has read.
    pub(super) fields: usize,
}

struct Walk {
    probe: fn(Probe<'_>),
    /// The named types described so far, so that a recursive one ends.
    seen: Vec<&'static str>,
    text: String,
    /// The paths at whose ends any value at all is asked for.
    open_paths: Vec<Vec<usize>>,
}

impl Walk {
    fn of<T: DeserializeOwned>() -> Self {
        let probe = |probe: Probe<'_>| drop(T::deserialize(probe));
        let mut walk =
            Self { probe, seen: Vec::new(), text: String::new(), open_paths: Vec::new() };
        walk.describe(&mut Vec::new());
        walk
    }

    /// Whether the value at the end of `path` is only kept for later, as by a struct with a flattened
    /// field. That takes any nonsense, whereas an untagged enum looks for a variant at once.
    fn only_keeps(&self, path: &[usize]) -> bool {
        let is_kept = Cell::new(false);
        self.find(path, Some(&is_kept));
        is_kept.get()
    }

    fn describe(&mut self, path: &mut Vec<usize>) {
        let has_room = path.len() < MAX_DEPTH && self.text.len() < MAX_TEXT;
        let Some(node) = has_room.then(|| self.find(path, None)).flatten() else {
            return self.text.push('?');
        };
        self.text.push_str(&node.label);
        if node.label == "any any value" {
            self.open_paths.push(path.clone());
        }
        if node.label.starts_with(OPAQUE) {
            return;
        }
        if let Some(identity) = node.identity {
            if let Some(index) = self.seen.iter().position(|seen| *seen == identity) {
                let _ = write!(self.text, "#{index}");
                return;
            }
            self.seen.push(identity);
        }
        // Fields and variants travel by name, so their order is no part of the shape.
        let mut children: Vec<(usize, &str)> = node.children.into_iter().enumerate().collect();
        children.sort_by_key(|child| child.1);
        for (index, name) in children {
            let _ = write!(self.text, "({name}:");
            path.push(index);
            self.describe(path);
            path.pop();
            self.text.push(')');
        }
    }

    /// What the type asks for at the end of `path`.
    fn find(&self, path: &[usize], is_kept: Option<&Cell<bool>>) -> Option<Node> {
        let found = RefCell::new(None);
        let samples = Samples::default();
        loop {
            (self.probe)(Probe {
                path,
                found: Some(&found),
                samples: &samples,
                fuel: 0,
                example: None,
                is_kept,
            });
            if found.borrow().is_some() || !samples.replace_last() {
                return found.into_inner();
            }
        }
    }
}

/// For each text that a probe makes up, which of [`SAMPLES`] it is.
#[derive(Default)]
struct Samples {
    chosen: RefCell<Vec<usize>>,
    used: Cell<usize>,
}

impl Samples {
    fn next(&self) -> &'static str {
        let mut chosen = self.chosen.borrow_mut();
        let nth = self.used.replace(self.used.get() + 1);
        if nth == chosen.len() {
            chosen.push(0);
        }
        SAMPLES[chosen[nth]]
    }

    /// Blames a probe's failure on the last text that it used. False if there is no other to try.
    fn replace_last(&self) -> bool {
        let mut chosen = self.chosen.borrow_mut();
        chosen.truncate(self.used.take());
        chosen.last_mut().is_some_and(|last| {
            *last += 1;
            *last < SAMPLES.len()
        })
    }
}

struct Node {
    label: String,
    identity: Option<&'static str>,
    children: Vec<&'static str>,
}

/// Follows `path`. Without `found` it makes up a value instead, to get past a tuple's earlier fields.
#[derive(Clone, Copy)]
struct Probe<'a> {
    path: &'a [usize],
    found: Option<&'a RefCell<Option<Node>>>,
    samples: &'a Samples,
    /// How much deeper a made-up value may nest.
    fuel: u8,
    example: Option<&'a Example>,
    /// With this, the end of the path is given nonsense, and this is set if a map takes that as a value.
    is_kept: Option<&'a Cell<bool>>,
}

impl Probe<'_> {
    fn filler(self) -> Self {
        Self {
            path: &[],
            found: None,
            fuel: if self.example.is_some() { self.fuel } else { 4 },
            ..self
        }
    }

    /// Whether an option or a collection gets something in it.
    fn has_contents(self) -> bool {
        let spend = |budget: &Cell<usize>| budget.replace(budget.get().saturating_sub(1)) > 0;
        !self.is_filler()
            || self.example.is_some_and(|example| self.fuel > 6 && spend(&example.budget))
    }

    /// `owner` is the name of the struct or of the variant, and `label` what its shape shows.
    fn named_fields<'de, V: Visitor<'de>>(
        self,
        [owner, label]: [&'static str; 2],
        names: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        let (field, probe) = self.step::<V>(label, !label.is_empty(), names)?;
        if !self.is_filler() {
            return visitor.visit_map(Entry { key: Key::Name(names[field]), probe });
        }
        let mut elements = Elements { skip: 0, probe, left: names.len() };
        let value = visitor.visit_seq(&mut elements);
        if let Some(example) = self.example {
            let read = StructRead { name: owner, names, fields: names.len() - elements.left };
            example.reads.borrow_mut().structs.push(read);
        }
        value
    }

    /// Notes a node if the path ends here; otherwise gives the child to visit, and its probe.
    fn step<V>(
        self,
        label: &str,
        named: bool,
        children: &[&'static str],
    ) -> Result<(usize, Self), Error> {
        match (self.found, self.path) {
            (Some(_), &[child, ref path @ ..]) if child < children.len() => {
                return Ok((child, Self { path, ..self }));
            }
            (Some(found), []) => {
                let identity = named.then(std::any::type_name::<V>);
                found.replace(Some(Node {
                    label: label.to_owned(),
                    identity,
                    children: children.to_vec(),
                }));
            }
            (None, _) if self.fuel > 0 => return Ok((0, Self { fuel: self.fuel - 1, ..self })),
            _ => {}
        }
        Err(Error::custom("the probe is done"))
    }

    fn gives_nonsense(self) -> bool {
        self.is_kept.is_some() && !self.is_filler() && self.path.is_empty()
    }

    fn is_filler(self) -> bool {
        self.found.is_none()
    }

    fn fields<'de, V: Visitor<'de>>(
        self,
        name: &str,
        len: usize,
        visitor: V,
    ) -> Result<V::Value, Error> {
        let (skip, probe) = self.step::<V>(name, !name.is_empty(), &vec![""; len])?;
        visitor.visit_seq(Elements { skip, probe, left: len })
    }
}

macro_rules! leaves {
    ($($method:ident $label:literal => $visit:ident($($value:expr)?)),* $(,)?) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
            self.step::<V>($label, false, &[])?;
            visitor.$visit($($value)?)
        }
    )*};
}

impl<'de> Deserializer<'de> for Probe<'_> {
    type Error = Error;

    leaves! {
        deserialize_bool "bool" => visit_bool(false), deserialize_char "char" => visit_char('0'),
        deserialize_i8 "i8" => visit_u8(1), deserialize_i16 "i16" => visit_u8(1),
        deserialize_i32 "i32" => visit_u8(1), deserialize_i64 "i64" => visit_u8(1),
        deserialize_i128 "i128" => visit_u8(1), deserialize_u8 "u8" => visit_u8(1),
        deserialize_u16 "u16" => visit_u8(1), deserialize_u32 "u32" => visit_u8(1),
        deserialize_u64 "u64" => visit_u8(1), deserialize_u128 "u128" => visit_u8(1),
        deserialize_f32 "f32" => visit_f32(1.0), deserialize_f64 "f64" => visit_f64(1.0),
        deserialize_identifier "str" => visit_str(""), deserialize_bytes "bytes" => visit_bytes(&[]),
        deserialize_byte_buf "bytes" => visit_bytes(&[]), deserialize_unit "unit" => visit_unit(),
        deserialize_ignored_any "any" => visit_unit(),
    }

    fn deserialize_str<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        self.step::<V>("str", false, &[])?;
        visitor.visit_str(self.samples.next())
    }

    fn deserialize_string<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        self.deserialize_str(visitor)
    }

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        let step = self.step::<V>(&format!("any {}", &visitor as &dyn Expected), false, &[]);
        if self.gives_nonsense() {
            let pairs = [(&b"\xff"[..], &b"\xff"[..])];
            return visitor.visit_newtype_struct(MapDeserializer::new(pairs.into_iter()));
        }
        step?;
        match self.samples.next() {
            "" => visitor.visit_unit(),
            text => visitor.visit_str(text),
        }
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        let (_, inner) = self.step::<V>("option", false, &[""])?;
        if self.has_contents() { visitor.visit_some(inner) } else { visitor.visit_none() }
    }

    fn deserialize_unit_struct<V: Visitor<'de>>(
        self,
        name: &'static str,
        visitor: V,
    ) -> Result<V::Value, Error> {
        self.step::<V>(name, false, &[])?;
        visitor.visit_unit()
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        name: &'static str,
        visitor: V,
    ) -> Result<V::Value, Error> {
        visitor.visit_newtype_struct(self.step::<V>(name, true, &[""])?.1)
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        let (_, probe) = self.step::<V>("seq", false, &[""])?;
        visitor.visit_seq(Elements { skip: 0, probe, left: usize::from(self.has_contents()) })
    }

    fn deserialize_tuple<V: Visitor<'de>>(self, len: usize, visitor: V) -> Result<V::Value, Error> {
        self.fields("", len.min(64), visitor)
    }

    fn deserialize_tuple_struct<V: Visitor<'de>>(
        self,
        name: &'static str,
        len: usize,
        visitor: V,
    ) -> Result<V::Value, Error> {
        self.fields(name, len, visitor)
    }

    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        let expects = (&visitor as &dyn Expected).to_string();
        let label = if expects.starts_with("struct ") { &expects } else { "map" };
        let (child, probe) = self.step::<V>(label, false, &["key", "value"])?;
        let key = if self.has_contents() { Key::Probed(child == 0) } else { Key::None };
        visitor.visit_map(Entry { key, probe })
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        name: &'static str,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        self.named_fields([name; 2], fields, visitor)
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        name: &'static str,
        variants: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        let (mut variant, probe) = self.step::<V>(name, true, variants)?;
        if let Some(Example { round, reads, .. }) = self.example.filter(|_| self.has_contents()) {
            let most = &mut reads.borrow_mut().most_variants;
            (variant, *most) = (round % variants.len().max(1), variants.len().max(*most));
        }
        let name = variants.get(variant).copied().unwrap_or_default();
        visitor.visit_enum(Variant { name, probe })
    }
}

struct Elements<'a> {
    skip: usize,
    probe: Probe<'a>,
    left: usize,
}

impl<'de> de::SeqAccess<'de> for Elements<'_> {
    type Error = Error;

    fn next_element_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, Error> {
        let Some(left) = self.left.checked_sub(1) else { return Ok(None) };
        let probe = if self.skip > 0 { self.probe.filler() } else { self.probe };
        (self.left, self.skip) = (left, self.skip.saturating_sub(1));
        seed.deserialize(probe).map(Some)
    }
}

enum Key {
    None,
    Name(&'static str),
    /// Whether the probe goes into a map's key, rather than its value.
    Probed(bool),
}

struct Entry<'a> {
    key: Key,
    probe: Probe<'a>,
}

impl<'de> de::MapAccess<'de> for Entry<'_> {
    type Error = Error;

    fn next_key_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, Error> {
        match std::mem::replace(&mut self.key, Key::None) {
            Key::None => Ok(None),
            Key::Name(name) => seed.deserialize(StrDeserializer::new(name)).map(Some),
            Key::Probed(true) => seed.deserialize(self.probe).map(Some),
            Key::Probed(false) => seed.deserialize(self.probe.filler()).map(Some),
        }
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value, Error> {
        let value = seed.deserialize(self.probe)?;
        self.probe
            .is_kept
            .filter(|_| self.probe.gives_nonsense())
            .inspect(|is_kept| is_kept.set(true));
        Ok(value)
    }

    /// Goes straight to the value, since a key such as a UUID cannot be made up.
    fn next_entry_seed<K, V>(
        &mut self,
        key: K,
        value: V,
    ) -> Result<Option<(K::Value, V::Value)>, Error>
    where
        K: DeserializeSeed<'de>,
        V: DeserializeSeed<'de>,
    {
        if matches!(self.key, Key::Probed(false)) {
            self.key = Key::None;
            return value.deserialize(self.probe).map(|_| None);
        }
        let Some(key) = self.next_key_seed(key)? else { return Ok(None) };
        Ok(Some((key, self.next_value_seed(value)?)))
    }
}

struct Variant<'a> {
    name: &'static str,
    probe: Probe<'a>,
}

impl<'de> de::EnumAccess<'de> for Variant<'_> {
    type Error = Error;
    type Variant = Self;

    fn variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<(S::Value, Self), Error> {
        Ok((seed.deserialize(StrDeserializer::new(self.name))?, self))
    }
}

impl<'de> de::VariantAccess<'de> for Variant<'_> {
    type Error = Error;

    fn unit_variant(self) -> Result<(), Error> {
        self.probe.step::<()>("", false, &[]).map(drop)
    }

    fn newtype_variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<S::Value, Error> {
        seed.deserialize(self.probe)
    }

    fn tuple_variant<V: Visitor<'de>>(self, len: usize, visitor: V) -> Result<V::Value, Error> {
        self.probe.fields("", len, visitor)
    }

    fn struct_variant<V: Visitor<'de>>(
        self,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        self.probe.named_fields([self.name, ""], fields, visitor)
    }
}
