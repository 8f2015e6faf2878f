"""The three models of the paper's evaluation. Each returns logits."""

from torch import Tensor, nn

VOCABULARY = 83


class CNN(nn.Sequential):
    """The paper's network for 28x28 grey images of up to 62 classes. It has 1,206,590 parameters.

    Example:
        >>> CNN()(torch.zeros(5, 1, 28, 28)).shape
        torch.Size([5, 62])
    """

    def __init__(self) -> None:
        features = [nn.Conv2d(1, 32, 3), nn.ReLU(), nn.Conv2d(32, 64, 3), nn.ReLU(), nn.MaxPool2d(2), nn.Dropout(0.25)]
        head = [nn.Flatten(), nn.Linear(64 * 12 * 12, 128), nn.ReLU(), nn.Dropout(0.5), nn.Linear(128, 62)]
        super().__init__(*features, *head)


class GRU(nn.Module):
    """The paper's network that predicts each next character. It has 655,187 parameters.

    Its output has the classes on axis 1, as torch's cross-entropy expects.

    Example:
        >>> GRU()(torch.zeros(5, 80, dtype=torch.long)).shape
        torch.Size([5, 83, 80])
    """

    def __init__(self) -> None:
        super().__init__()
        self.embedding = nn.Embedding(VOCABULARY, 512)
        self.gru = nn.GRU(512, 256, batch_first=True)
        self.output = nn.Linear(256, VOCABULARY)

    def forward(self, tokens: Tensor) -> Tensor:
        logits: Tensor = self.output(self.gru(self.embedding(tokens))[0])
        return logits.transpose(1, 2)


class ResNet20(nn.Sequential):
    """The paper's network for 32x32 colour images of 10 classes. It has 272,474 parameters.

    Example:
        >>> ResNet20()(torch.zeros(5, 3, 32, 32)).shape
        torch.Size([5, 10])
    """

    def __init__(self) -> None:
        widths = [16] * 4 + [32] * 3 + [64] * 3
        blocks = map(_BasicBlock, widths, widths[1:])
        head = [nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(64, 10)]
        super().__init__(_convolution(3, 16, 3, 1), nn.ReLU(), *blocks, *head)


class _BasicBlock(nn.Module):
    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        stride = outputs // inputs
        self.body = nn.Sequential(
            _convolution(inputs, outputs, 3, stride), nn.ReLU(), _convolution(outputs, outputs, 3, 1)
        )
        self.shortcut = nn.Identity() if stride == 1 else _convolution(inputs, outputs, 1, stride)

    def forward(self, images: Tensor) -> Tensor:
        total: Tensor = self.body(images) + self.shortcut(images)
        return total.relu()


def _convolution(inputs: int, outputs: int, size: int, stride: int) -> nn.Module:
    return nn.Sequential(nn.Conv2d(inputs, outputs, size, stride, size // 2, bias=False), nn.BatchNorm2d(outputs))
