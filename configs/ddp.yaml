# Overlay: two processes with Lightning's DDP, on GPUs if there are any. For more: --trainer.devices N
trainer:
  strategy: ddp
  devices: 2
