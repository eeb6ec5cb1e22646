"""Writes a trained network as ONNX."""

import numpy as np
from onnx import TensorProto, checker, helper, numpy_helper

from linkadapt.model.predictor.network import INPUT, OUTPUT
from linkadapt.offline.runner import Result

# Pinned: onnx's defaults are often newer than what ONNX Runtime loads.
_IR_VERSION, _OPSET = 8, 17


def export_onnx(fit: Result) -> bytes:
    depth = sum(name.startswith("weight") for name in fit)
    nodes, constants, value = [], [], INPUT
    for index in range(depth):
        names = [f"weight{index}", f"bias{index}"]
        constants += [numpy_helper.from_array(fit[name].astype(np.float32), name) for name in names]
        linear = OUTPUT if index == depth - 1 else f"linear{index}"
        nodes.append(helper.make_node("Gemm", [value, *names], [linear]))
        if index < depth - 1:
            nodes.append(helper.make_node("Relu", [linear], [value := f"hidden{index}"]))
    graph = helper.make_graph(
        nodes,
        "bmdr",
        [helper.make_tensor_value_info(INPUT, TensorProto.FLOAT, ["rows", len(fit["weight0"])])],
        [helper.make_tensor_value_info(OUTPUT, TensorProto.FLOAT, ["rows", 2])],
        constants,
    )
    model = helper.make_model(
        graph, ir_version=_IR_VERSION, opset_imports=[helper.make_opsetid("", _OPSET)]
    )
    checker.check_model(model)
    return bytes(model.SerializeToString())
