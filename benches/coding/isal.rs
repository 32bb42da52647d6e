//! Intel's ISA-L, loaded at run time so that nothing has to link with it.

use std::ffi::{c_int, c_void};
use std::mem::transmute;

use mendfs::coding::Scheme;

use crate::race::Contender;

/// ISA-L expands each coefficient to this many bytes.
const TABLE_BYTES: usize = 32;

type InitTables = unsafe extern "C" fn(c_int, c_int, *const u8, *mut u8);
type EncodeData =
    unsafe extern "C" fn(c_int, c_int, c_int, *const u8, *const *mut u8, *const *mut u8);

pub struct Isal {
    init_tables: InitTables,
    encode_data: EncodeData,
}

impl Isal {
    pub fn load() -> Option<Isal> {
        // SAFETY: the names end in NUL, the library is never closed, and the two
        // types are the declarations in its erasure_code.h. A missing symbol is
        // a null pointer, which is `None`.
        unsafe {
            let library = libc::dlopen(c"libisal.so.2".as_ptr(), libc::RTLD_NOW);
            if library.is_null() {
                return None;
            }
            let init_tables = libc::dlsym(library, c"ec_init_tables".as_ptr());
            let encode_data = libc::dlsym(library, c"ec_encode_data".as_ptr());
            Some(Isal {
                init_tables: transmute::<*mut c_void, Option<InitTables>>(init_tables)?,
                encode_data: transmute::<*mut c_void, Option<EncodeData>>(encode_data)?,
            })
        }
    }

    /// Computes the `lost` columns with Mode-H's matrix. Its tables are made
    /// beforehand, outside the timing.
    pub fn contender<'a>(
        &self,
        scheme: Scheme,
        lost: &'a [usize],
        block_bytes: usize,
    ) -> Contender<'a> {
        let (width, data) = (scheme.width(), scheme.data_symbols());
        let survivors = (0..width).filter(|column| !lost.contains(column));
        let sources: Vec<_> = survivors.take(data).collect();
        let matrix = rusty_erasure::compat::reed_solomon_erasure_matrix(data, width - data)
            .and_then(|all| {
                let inverse = all.select_rows(&sources)?.invert()?;
                all.select_rows(lost)?.multiply(&inverse)
            })
            .expect("few enough losses");
        let (inputs, outputs) = (sources.len() as c_int, lost.len() as c_int);
        let coefficients = matrix.as_bytes();
        let mut tables = vec![0; coefficients.len() * TABLE_BYTES];
        // SAFETY: there are inputs * outputs coefficients, and a table for each.
        unsafe { (self.init_tables)(inputs, outputs, coefficients.as_ptr(), tables.as_mut_ptr()) };
        let (encode_data, stride) = (self.encode_data, block_bytes / width);
        Contender::new("H, ISA-L", move |buffer| {
            let symbols = buffer[..block_bytes].chunks_exact_mut(stride);
            let symbols: Vec<_> = symbols.map(<[u8]>::as_mut_ptr).collect();
            let pick = |columns: &[usize]| columns.iter().map(|&c| symbols[c]).collect::<Vec<_>>();
            let (from, to, len) = (pick(&sources), pick(lost), stride as c_int);
            // SAFETY: each pointer is to its own `stride` bytes of the buffer.
            unsafe {
                encode_data(
                    len,
                    inputs,
                    outputs,
                    tables.as_ptr(),
                    from.as_ptr(),
                    to.as_ptr(),
                )
            };
        })
    }
}
