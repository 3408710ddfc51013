"""Make the tiny CTC models that tests run, with what Transformers computes from them. It needs PyTorch.

python -m tools.make_ctc_fixtures
"""

import json
from pathlib import Path

import numpy as np
import torch
import transformers

FOLDER = Path(__file__).parents[1] / "tests" / "recognisers" / "models"
TOKENS = ["<pad>", "|", "A", "B", "C"]
SIZES = {
    "vocab_size": len(TOKENS),
    "hidden_size": 8,
    "num_hidden_layers": 2,
    "num_attention_heads": 2,
    "intermediate_size": 12,
    "conv_dim": (4, 4, 4),
    "conv_kernel": (10, 9, 8),
    "conv_stride": (5, 8, 8),
    "num_conv_pos_embeddings": 6,
    "num_conv_pos_embedding_groups": 2,
}
LARGE = {"feat_extract_norm": "layer", "do_stable_layer_norm": True, "conv_bias": True}
MODELS = {
    "base": transformers.Wav2Vec2Config(**SIZES),
    "large": transformers.Wav2Vec2Config(**SIZES, **LARGE),
    "hubert": transformers.HubertConfig(**SIZES, feat_proj_layer_norm=False),
}


def main() -> None:
    torch.manual_seed(0)
    samples = torch.randn(4000)
    normalised = (samples - samples.mean()) / samples.std(correction=0)
    for name, config in MODELS.items():
        model = transformers.AutoModelForCTC.from_config(config).eval()
        with torch.no_grad():
            for weights in model.parameters():
                weights.normal_(0, 0.5)
            expected = model(normalised[None]).logits[0].log_softmax(1)
        model.save_pretrained(FOLDER / name)
        (FOLDER / name / "vocab.json").write_text(json.dumps({token: i for i, token in enumerate(TOKENS)}))
        np.savez(FOLDER / f"{name}.npz", samples=samples.numpy(), expected=expected.numpy())


if __name__ == "__main__":
    main()
