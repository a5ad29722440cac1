// Fills more memory than the limit from many goroutines, with deep stacks, garbage and loops that only a signal ends.
package main

import (
	"fmt"
	"os"
	"runtime/debug"
)

const workers, words = 16, 1 << 18

func descend(depth int, block []uint64) (sum uint64) {
	if depth > 0 {
		var local [64]uint64
		local[depth%64] = block[depth]
		return descend(depth-1, block) + local[depth%64]
	}
	for pass := 0; pass < 4; pass++ {
		for _, word := range block {
			sum = sum*31 + word
		}
	}
	return sum
}

func main() {
	var blocks [workers][]uint64
	sums := make(chan uint64)
	for worker := range blocks {
		go func(worker int) {
			block := make([]uint64, words)
			for index := range block {
				block[index] = uint64(worker*words+index+1) * 0x9E3779B97F4A7C15
			}
			blocks[worker] = block
			sums <- descend(500, block)
		}(worker)
	}
	var total uint64
	for range blocks {
		total += <-sums
		debug.FreeOSMemory()
	}
	for _, block := range blocks {
		total += descend(0, block)
	}
	fmt.Printf("sum %x\n", total)
	os.Exit(7)
}
