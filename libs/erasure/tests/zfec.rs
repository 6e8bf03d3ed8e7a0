//! The codec against zfec-rs.

use rand::{RngExt, SeedableRng, rngs::StdRng, seq::SliceRandom};
use tidecache_erasure::{Code, Error};

#[test]
fn any_k_of_zfecs_chunks_give_the_others() {
    let mut random = StdRng::seed_from_u64(4);
    for (data, parity) in [(1, 1), (2, 1), (3, 7), (6, 3), (10, 4), (17, 9), (32, 16)] {
        let code = Code::new(data, parity).unwrap();
        let fec = zfec_rs::Fec::new(data, data + parity);
        for length in [1, 63, 64, 65, 1000] {
            let stripe: Vec<u8> = (0..data * length).map(|_| random.random()).collect();
            let (mut chunks, _) = fec.as_ref().unwrap().encode(&stripe).unwrap();
            // The first round encodes, and the others rebuild.
            for _ in 0..4 {
                let (known, lost) = chunks.split_at(data);
                let sources: Vec<_> = known.iter().map(|c| (c.index, &c.data[..])).collect();
                let mut derived = vec![vec![0xAA; length]; parity];
                let mut targets: Vec<_> =
                    lost.iter().zip(&mut derived).map(|(c, out)| (c.index, &mut out[..])).collect();
                code.derive(&sources, &mut targets).unwrap();
                assert!(lost.iter().map(|c| &c.data).eq(&derived), "{data} + {parity}, {length}");
                chunks.shuffle(&mut random);
            }
        }
    }
}

#[test]
fn chunks_that_do_not_fit_the_code_are_refused() {
    let derive = |sources: &[(usize, &[u8])], target| {
        Code::new(2, 1).unwrap().derive(sources, &mut [(target, &mut [0])])
    };
    assert_eq!(derive(&[(0, &[1])], 2), Err(Error::Sources { needed: 2, given: 1 }));
    assert_eq!(derive(&[(0, &[1]), (0, &[1])], 2), Err(Error::Index(0)));
    assert_eq!(derive(&[(0, &[1]), (1, &[1])], 3), Err(Error::Index(3)));
    assert_eq!(derive(&[(0, &[1]), (1, &[1, 2])], 2), Err(Error::Length));
    assert_eq!([Code::new(0, 1), Code::new(200, 57)], [Err(Error::Shape); 2]);
}
