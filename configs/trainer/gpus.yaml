# Every GPU of one machine. data.batch_size is for each.
extends: trainer/gpu

trainer: {devices: -1}
