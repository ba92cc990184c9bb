"""Computing batches of members on cores, devices and a cluster's workers.

The way to the device and back:

1. `batching` chooses which cells and members share a batch, and `tasks` describes it as a `BatchTask`.
2. `workers`, or `cluster`, hands each task to a thread that has a device.
3. `stepper.compute` runs the task there, in halves if memory is short.
4. `stepper.Stepper` puts it on the device, and takes it through time in short calls. `traffic` gives it its
   turn there, and fetches what is wanted.
5. `program` is what each call runs, in one of the `layouts`. `compiling` compiles and keeps it.
6. `summaries` reduces the records to each member's numbers, which go back as a `Computed`.
"""
