"""Whisper's original weights as a CTranslate2 model of 8-bit integers, converted with NumPy alone."""

from pathlib import Path
from typing import Any

import numpy as np

from kwsfst.errors import require
from kwsfst.ingest.recognisers.model_files import ModelFiles
from kwsfst.runtime.arrays import Array

Weights = dict[str, Array]


def convert(model: ModelFiles, folder: Path) -> None:
    config = model.json("config.json") | model.json("generation_config.json", required=False)
    weights = {name.removeprefix("model."): array for name, array in model.weights("whisper").items()}
    sizes = [config[f"{side}_{size}"] for side in ("encoder", "decoder") for size in ("layers", "attention_heads")]
    spec = require("ctranslate2.specs", "whisper").WhisperSpec(*sizes)
    _set_encoder(spec.encoder, weights)
    _set_decoder(spec.decoder, weights)

    tokens = _tokens(model, config["vocab_size"])
    spec.register_vocabulary(tokens)
    spec.config.suppress_ids = config.get("suppress_tokens") or []
    spec.config.suppress_ids_begin = config.get("begin_suppress_tokens") or []
    spec.config.lang_ids = list(range(tokens.index("<|startoftranscript|>") + 1, tokens.index("<|translate|>")))
    # Where the model does not say which heads follow the speech, OpenAI takes all those of the upper layers.
    layers, heads = sizes[2:]
    upper = [(layer, head) for layer in range(layers // 2, layers) for head in range(heads)]
    spec.config.alignment_heads = [pair for pair in config.get("alignment_heads") or () if pair[0] < layers] or upper
    spec.validate()
    spec.optimize(quantization="int8")
    spec.save(str(folder))


def _tokens(model: ModelFiles, count: int) -> list[str]:
    tokenizer = model.json("tokenizer.json")
    ids = tokenizer["model"]["vocab"] | {token["content"]: token["id"] for token in tokenizer["added_tokens"]}
    tokens = sorted(ids, key=ids.__getitem__)[:count]
    # Older tokenizers leave out the time stamps, which end the vocabulary.
    return tokens + [f"<|{step * 0.02:.2f}|>" for step in range(count - len(tokens))]


def _set_encoder(spec: Any, weights: Weights) -> None:
    _set_linear(spec.conv1, weights, "encoder.conv1")
    _set_linear(spec.conv2, weights, "encoder.conv2")
    _set_layers(spec, weights, "encoder")


def _set_decoder(spec: Any, weights: Weights) -> None:
    spec.embeddings.weight = weights["decoder.embed_tokens.weight"].astype(np.float32)
    spec.projection.weight = weights.get("proj_out.weight", spec.embeddings.weight).astype(np.float32)
    _set_layers(spec, weights, "decoder")
    for number, layer in enumerate(spec.layer):
        name = f"decoder.layers.{number}.encoder_attn"
        query, key_and_value, output = layer.attention.linear
        _set_linear(query, weights, f"{name}.q_proj")
        _set_linear(key_and_value, weights, f"{name}.k_proj", f"{name}.v_proj")
        _set_linear(output, weights, f"{name}.out_proj")
        _set_norm(layer.attention.layer_norm, weights, f"{name}_layer_norm")


def _set_layers(spec: Any, weights: Weights, side: str) -> None:
    """What the encoder and the decoder have in common."""
    spec.position_encodings.encodings = weights[f"{side}.embed_positions.weight"].astype(np.float32)
    _set_norm(spec.layer_norm, weights, f"{side}.layer_norm")
    for number, layer in enumerate(spec.layer):
        name = f"{side}.layers.{number}"
        inputs, output = layer.self_attention.linear
        _set_linear(inputs, weights, *(f"{name}.self_attn.{part}_proj" for part in "qkv"))
        _set_linear(output, weights, f"{name}.self_attn.out_proj")
        _set_norm(layer.self_attention.layer_norm, weights, f"{name}.self_attn_layer_norm")
        _set_linear(layer.ffn.linear_0, weights, f"{name}.fc1")
        _set_linear(layer.ffn.linear_1, weights, f"{name}.fc2")
        _set_norm(layer.ffn.layer_norm, weights, f"{name}.final_layer_norm")


def _set_linear(spec: Any, weights: Weights, *names: str) -> None:
    """Several layers with one input are fused into one. A key's projection has no bias."""
    matrices = [weights[f"{name}.weight"] for name in names]
    biases = [weights.get(f"{name}.bias", np.zeros(len(each))) for name, each in zip(names, matrices, strict=True)]
    spec.weight, spec.bias = np.concatenate(matrices, dtype=np.float32), np.concatenate(biases, dtype=np.float32)


def _set_norm(spec: Any, weights: Weights, name: str) -> None:
    spec.gamma, spec.beta = (weights[f"{name}.{part}"].astype(np.float32) for part in ("weight", "bias"))
