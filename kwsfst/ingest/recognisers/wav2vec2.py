"""A wav2vec 2.0 network (Baevski et al. 2020) with a CTC head, as an ONNX graph made from its original weights.

HuBERT has the same layers. Every array is frames by channels, so that a convolution is a product of matrices too.
To write letters, the weights stay in floating point: in 8 bits, one frame in twenty changes its best letter. For a
hidden layer they are `rounded` to 8 bits.
"""

from pathlib import Path
from typing import Any

import numpy as np

from kwsfst.errors import InputError, require
from kwsfst.ingest.recognisers.model_files import ModelFiles
from kwsfst.runtime.arrays import Array

FAMILY = ("wav2vec2", "hubert")
_ORT = "com.microsoft"
# Values that share a scale when rounded. With one scale for a whole matrix, a few large values swamp the rest.
_BLOCK = 128
_IN_BYTES = 4


class _Graph:
    """Each method adds nodes, and returns the name of their result."""

    def __init__(self, weights: dict[str, Array], config: dict[str, Any], rounded: bool = False) -> None:
        self.onnx, self.weights, self.config, self.rounded = require("onnx", "ctc"), weights, config, rounded
        self.nodes: list[Any] = []
        self.constants: list[Any] = []

    def op(self, kind: str, *inputs: str | Array | list[int], **attributes: Any) -> str:
        names = [each if isinstance(each, str) else self._constant(np.asarray(each)) for each in inputs]
        self.nodes.append(self.onnx.helper.make_node(kind, names, [f"n{len(self.nodes)}"], **attributes))
        return str(self.nodes[-1].output[0])

    def _constant(self, value: Array) -> str:
        value = value.astype(np.float32) if value.dtype.kind == "f" else value
        self.constants.append(self.onnx.numpy_helper.from_array(value, f"c{len(self.constants)}"))
        return str(self.constants[-1].name)

    def product(self, x: str, matrix: Array, bias: Array | None) -> str:
        """`matrix` has a row for each output."""
        if not self.rounded or matrix.shape[1] % _BLOCK:
            return self.op("Gemm", x, matrix, *([] if bias is None else [bias]), transB=1)
        blocks = matrix.reshape(len(matrix), -1, _BLOCK)
        scale = np.abs(blocks).max(axis=2) / 127 + 1e-12
        whole = (np.rint(blocks / scale[:, :, None]) + 128).astype(np.uint8)
        shape = {"N": len(matrix), "K": matrix.shape[1], "bits": 8, "block_size": _BLOCK}
        x = self.op("MatMulNBits", x, whole, scale, **shape, accuracy_level=_IN_BYTES, domain=_ORT)
        return x if bias is None else self.op("Add", x, bias)

    def linear(self, x: str, name: str) -> str:
        return self.product(x, self.weights[f"{name}.weight"], self.weights.get(f"{name}.bias"))

    def norm(self, x: str, name: str) -> str:
        gain, bias = self.weights[f"{name}.weight"], self.weights[f"{name}.bias"]
        return self.op("LayerNormalization", x, gain, bias, epsilon=self.config.get("layer_norm_eps", 1e-5))

    def gelu(self, x: str) -> str:
        return self.op("Gelu", x, domain=_ORT)

    def convolution(self, x: str, number: int) -> str:
        name, stride = f"feature_extractor.conv_layers.{number}", self.config["conv_stride"][number]
        kernel = self.weights[f"{name}.conv.weight"]
        width = kernel.shape[2]
        taps = [self.op("Slice", x, [tap], [tap + 1 - width or 2**62], [0], [stride]) for tap in range(width)]
        matrix = kernel.transpose(0, 2, 1).reshape(len(kernel), -1)
        x = self.product(self.op("Concat", *taps, axis=1), matrix, self.weights.get(f"{name}.conv.bias"))
        if self.config["feat_extract_norm"] == "layer":
            x = self.norm(x, f"{name}.layer_norm")
        elif number == 0:
            x = self._norm_over_time(x, f"{name}.layer_norm")
        return self.gelu(x)

    def _norm_over_time(self, x: str, name: str) -> str:
        x = self.op("Sub", x, self.op("ReduceMean", x, axes=[0]))
        variance = self.op("Add", self.op("ReduceMean", self.op("Mul", x, x), axes=[0]), np.array(1e-5))
        gain = self.op("Div", self.weights[f"{name}.weight"], self.op("Sqrt", variance))
        return self.op("Add", self.op("Mul", x, gain), self.weights[f"{name}.bias"])

    def positions(self, x: str) -> str:
        name = "encoder.pos_conv_embed.conv"
        length, direction = (
            self.weights[old if old in self.weights else f"{name}.parametrizations.weight.original{i}"].astype(float)
            for i, old in enumerate((f"{name}.weight_g", f"{name}.weight_v"))
        )
        kernel = direction * length / np.sqrt(np.square(direction).sum(axis=(0, 1), keepdims=True))
        width, groups = kernel.shape[2], self.config["num_conv_pos_embedding_groups"]
        signal = self.op("Unsqueeze", self.op("Transpose", x), [0])
        pads = [width // 2, (width - 1) // 2]
        mixed = self.op("Conv", signal, kernel, self.weights[f"{name}.bias"], group=groups, pads=pads)
        return self.gelu(self.op("Transpose", self.op("Squeeze", mixed, [0])))

    def attention(self, x: str, name: str) -> str:
        heads = self.config["num_attention_heads"]
        inputs = [self.op("Unsqueeze", self.linear(x, f"{name}.{part}_proj"), [0]) for part in "qkv"]
        mixed = self.op("MultiHeadAttention", *inputs, num_heads=heads, domain=_ORT)
        return self.linear(self.op("Squeeze", mixed, [0]), f"{name}.out_proj")

    def feed_forward(self, x: str, name: str) -> str:
        return self.linear(self.gelu(self.linear(x, f"{name}.intermediate_dense")), f"{name}.output_dense")

    def layer(self, x: str, name: str) -> str:
        for block, part, norm in (
            (self.attention, "attention", "layer_norm"),
            (self.feed_forward, "feed_forward", "final_layer_norm"),
        ):
            if self.config["do_stable_layer_norm"]:
                x = self.op("Add", x, block(self.norm(x, f"{name}.{norm}"), f"{name}.{part}"))
            else:
                x = self.norm(self.op("Add", x, block(x, f"{name}.{part}")), f"{name}.{norm}")
        return x

    def encoder(self, samples: str, layers: int) -> str:
        x, norm_first = self.op("Unsqueeze", samples, [1]), self.config["do_stable_layer_norm"]
        for number in range(len(self.config["conv_stride"])):
            x = self.convolution(x, number)
        if self.config.get("feat_proj_layer_norm", True):
            x = self.norm(x, "feature_projection.layer_norm")
        x = self.linear(x, "feature_projection.projection")
        x = self.op("Add", x, self.positions(x))
        x = x if norm_first else self.norm(x, "encoder.layer_norm")
        for number in range(layers):
            x = self.layer(x, f"encoder.layers.{number}")
        return self.norm(x, "encoder.layer_norm") if norm_first else x

    def network(self, samples: str, hidden: bool) -> str:
        layers = self.config["num_hidden_layers"]
        if hidden:
            # The layers above know letters more than sounds.
            return self.encoder(samples, -(-2 * layers // 3))
        x = self.encoder(samples, layers)
        return self.op("LogSoftmax", self.linear(x, "lm_head"))


def convert(model: ModelFiles, folder: Path, hidden: bool = False) -> None:
    """Writes model.onnx, which takes `samples` and gives each frame's log probabilities, or a `hidden` layer."""
    config = model.json("config.json")
    if unusual := [key for key in ("add_adapter", "adapter_attn_dim", "conv_pos_batch_norm") if config.get(key)]:
        raise InputError(f"kwsfst cannot run a model with {unusual[0]}. Index its saved CTC matrices.", model.name)
    prefix = config["model_type"] + "."
    weights = {name.removeprefix(prefix): array for name, array in model.weights("ctc").items()}
    graph = _Graph(weights, config, rounded=hidden)
    result, helper, real = graph.network("samples", hidden), graph.onnx.helper, graph.onnx.TensorProto.FLOAT
    inputs = [helper.make_tensor_value_info("samples", real, ["time"])]
    outputs = [helper.make_tensor_value_info(result, real, ["frames", "tokens"])]
    whole = helper.make_graph(graph.nodes, "wav2vec2", inputs, outputs, graph.constants)
    versions = [helper.make_opsetid("", 17), helper.make_opsetid(_ORT, 1)]
    graph.onnx.save(helper.make_model(whole, opset_imports=versions, ir_version=8), folder / "model.onnx")
