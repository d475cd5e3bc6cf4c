import numpy as np
import pytest
from flwr.app import Array, ArrayRecord, Message
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays, scalar_dtypes

from fl_energy.federation.protocol.messages import Content
from fl_energy.federation.protocol.records import from_array_record
from fl_energy.runtime.flower_internals import act_as_server


def test_a_message_without_its_arrays_is_refused():
    act_as_server()
    del (records := Content().to_records())["arrays"]
    with pytest.raises(KeyError, match="arrays"):
        Content.of(Message(records, 2, "train"))


@given(arrays(scalar_dtypes(), array_shapes(min_dims=0, min_side=0)), st.booleans())
def test_an_array_is_read_as_flower_reads_it(values, transposed):
    sent = Array(values.T if transposed else values)
    read = from_array_record(ArrayRecord({"a": sent}))["a"]
    np.testing.assert_array_equal(read, sent.numpy(), strict=True)
    assert read.flags.writeable


@pytest.mark.parametrize(
    "damage", [lambda data: data[:-8], lambda data: data[:20], lambda data: data.replace(b"<f8", b"|O8")]
)
def test_an_array_that_is_cut_short_or_holds_objects_is_refused(damage):
    sent = Array("float64", (3,), "numpy.ndarray", damage(Array(np.ones(3)).data))
    with pytest.raises(ValueError, match=r"reshape|EOF|OBJECT"):
        from_array_record(ArrayRecord({"a": sent}))
