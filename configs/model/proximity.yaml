_target_: torchgram.ProximityParser
