"""Hugging Face's `Trainer`, on a pretrained model, must give the rates of a plain loop."""

from functools import partial

import pytest
import torch
import transformers as hf

import hybridqml as hq

PRETRAINED = "sentence-transformers/all-MiniLM-L6-v2"
GOOD = ["a fine film", "I loved it", "simply wonderful", "great fun"]
BAD = ["a dull film", "I hated it", "simply awful", "no fun"]
STEPS = 6


@pytest.fixture(scope="module")
def batch():
    tokenizer = hf.AutoTokenizer.from_pretrained(PRETRAINED)
    tokens = tokenizer(GOOD + BAD, padding=True, return_tensors="pt")
    return {**tokens, "labels": torch.tensor([1.0] * 4 + [-1.0] * 4)}


def build(rule, batch):
    torch.manual_seed(0)
    model = hf.AutoModelForSequenceClassification.from_pretrained(
        PRETRAINED,
        num_labels=1,
        num_hidden_layers=2,
        hidden_dropout_prob=0.0,
        attention_probs_dropout_prob=0.0,
    )
    backend = hq.Backend(shots=20_000, seed=0)
    if rule is hq.QuantumLayerwiseLR:
        model.bert.embeddings.requires_grad_(False)
        optimizer = torch.optim.AdamW(hq.layer_groups(model, 4))
        return model, optimizer, rule(optimizer, model, total_steps=STEPS, backend=backend)
    # The other two need a small problem: a head on four whitened features of the frozen body.
    pooled = model.bert(batch["input_ids"], batch["attention_mask"]).pooler_output.detach()
    _, spreads, axes = torch.linalg.svd(pooled, full_matrices=False)
    whiten, head = torch.nn.Linear(384, 4, bias=False), torch.nn.Linear(4, 1, bias=False)
    whiten.weight.data = axes[:4] / spreads[:4, None]
    model.classifier = torch.nn.Sequential(whiten, head)
    model.requires_grad_(False)
    optimizer = torch.optim.SGD(head.requires_grad_().parameters(), lr=0.5, momentum=0.5)
    problem = hq.LeastSquares(whiten(pooled), batch["labels"])
    return model, optimizer, rule(optimizer, problem, backend=backend)


def trainer_for(rule, batch, folder):
    model, optimizer, scheduler = build(rule, batch)
    options = {"max_steps": STEPS, "save_steps": 3, "max_grad_norm": 0.0, "use_cpu": True}
    arguments = hf.TrainingArguments(folder, report_to="none", disable_tqdm=True, **options)
    trainer = hf.Trainer(model, arguments, lambda _: dict(batch), [batch] * 8)
    trainer.optimizer, trainer.lr_scheduler = optimizer, scheduler
    return trainer, scheduler


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "rule",
    [hq.QuantumLayerwiseLR, hq.QuantumPolyakLR, partial(hq.QuantumAdaptiveLR, every=2)],
    ids=["layerwise", "polyak", "adaptive"],
)
def test_trainer_matches_a_plain_loop_and_resumes(rule, batch, tmp_path):
    model, optimizer, expected = build(rule, batch)
    start = model(**batch).loss.item()
    for _ in range(STEPS):
        optimizer.zero_grad()
        model(**batch).loss.backward()
        optimizer.step()
        expected.step()
    assert model(**batch).loss < 0.98 * start

    whole, scheduler = trainer_for(rule, batch, tmp_path)
    whole.train()
    assert scheduler.history == expected.history != []
    resumed, scheduler = trainer_for(rule, batch, tmp_path)
    resumed.train(str(tmp_path / "checkpoint-3"))
    assert scheduler.history == expected.history
    torch.testing.assert_close(resumed.model.state_dict(), model.state_dict(), rtol=0, atol=0)
