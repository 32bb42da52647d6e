//! The integer and byte-string encoding of labels and rows. Integers are
//! LEB128; a byte string is its length, then its bytes. Reading never panics
//! and never allocates.

#[derive(Default)]
pub struct Writer(pub Vec<u8>);

impl Writer {
    pub fn int(&mut self, value: impl Into<u64>) -> &mut Writer {
        let mut value: u64 = value.into();
        while value >= 0x80 {
            self.0.push(value as u8 | 0x80);
            value >>= 7;
        }
        self.0.push(value as u8);
        self
    }

    /// Eight little-endian bytes, for values with no small bias.
    pub fn word(&mut self, value: u64) -> &mut Writer {
        self.0.extend_from_slice(&value.to_le_bytes());
        self
    }

    pub fn bytes(&mut self, bytes: &[u8]) -> &mut Writer {
        self.int(bytes.len() as u64);
        self.0.extend_from_slice(bytes);
        self
    }
}

/// Holds the bytes that are yet to be read.
pub struct Reader<'a>(pub &'a [u8]);

impl<'a> Reader<'a> {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn take(&mut self, len_bytes: usize) -> Option<&'a [u8]> {
        self.0.split_off(..len_bytes)
    }

    pub fn int<T: TryFrom<u64>>(&mut self) -> Option<T> {
        let mut value: u64 = 0;
        for shift in (0..64).step_by(7) {
            let byte = *self.0.split_off_first()?;
            value |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return T::try_from(value).ok();
            }
        }
        None
    }

    pub fn word(&mut self) -> Option<u64> {
        Some(u64::from_le_bytes(self.take(8)?.try_into().ok()?))
    }

    pub fn bytes(&mut self) -> Option<&'a [u8]> {
        let len_bytes = self.int()?;
        self.take(len_bytes)
    }
}
